//! Writes each picture or block to a file.

use std::path::{Path, PathBuf};

use anyhow::Context;
use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::output::dump::Writer;

pub(crate) struct Dump<W> {
    pub(crate) writer: W,
    pub(crate) path: PathBuf,
}

impl<W: Writer> Stage for Dump<W> {
    type In = W::Item;
    type Out = ();

    async fn process(&mut self, item: Item<W::Item>, _: &mut Output<()>) -> Result<()> {
        Ok(self.writer.write(&item.value).with_context(|| cannot_write(&self.path))?)
    }

    async fn finish(&mut self) -> Result<()> {
        Ok(self.writer.flush().with_context(|| cannot_write(&self.path))?)
    }
}

pub(crate) fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
