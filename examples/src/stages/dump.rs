//! Writes a copy of each picture or block to a file, on a branch of the pipeline.

use std::path::{Path, PathBuf};

use anyhow::Context as _;
use cool_jazz::time::Time;
use cool_jazz::{Context, Flow, Handler, Port, Result, Stop};

use crate::output::dump::Writer;

pub(crate) struct Dump<W> {
    pub(crate) writer: W,
    pub(crate) path: PathBuf,
}

impl<W: Writer> Handler for Dump<W> {
    type Message = W::Item;

    async fn handle(&mut self, item: W::Item, _: &mut Context<W::Item>) -> Result<Flow> {
        self.writer.write(&item).with_context(|| cannot_write(&self.path))?;
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<W::Item>) -> Result<()> {
        Ok(self.writer.flush().with_context(|| cannot_write(&self.path))?)
    }
}

/// Sends a copy to the dump, if there is one.
pub(super) async fn copy<M: Clone + Send + 'static>(
    item: &M,
    dump: Option<&Port<M>>,
    release: Time,
) {
    if let Some(dump) = dump {
        // The port closes only if the dump fails, and that ends the run.
        let _ = dump.send(item.clone()).release(release).await;
    }
}

pub(crate) fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
