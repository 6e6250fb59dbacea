//! `jazz timeline`: a trace as one page that needs nothing else.

mod data;
mod explanations;
mod pipelines;

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;

use self::data::Data;
use crate::trace::{self, Window};

const PAGE: &str = include_str!("page.html");
const STYLE: &str = include_str!("style.css");
/// They share one scope, and the last starts the page.
const SCRIPTS: &[&str] = &[
    include_str!("series.js"),
    include_str!("model.js"),
    include_str!("hops.js"),
    include_str!("search.js"),
    include_str!("view.js"),
    include_str!("words.js"),
    include_str!("theme.js"),
    include_str!("paint.js"),
    include_str!("draw.js"),
    include_str!("inspect.js"),
    include_str!("panel.js"),
    include_str!("address.js"),
    include_str!("navigate.js"),
    include_str!("controls.js"),
];

#[derive(Args)]
pub(crate) struct Timeline {
    /// A recorded trace
    trace: PathBuf,

    /// The HTML file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    window: Window,
}

impl Timeline {
    pub(crate) fn run(self) -> Result<(), String> {
        let title = self.trace.file_name().unwrap_or_default().to_string_lossy();
        trace::convert(&self.trace, &self.output, self.window, |out, lanes| {
            write!(out, "{}", PAGE.replace("/* style.css */", STYLE))?;
            write!(out, "<script type=\"application/json\" id=\"data\">")?;
            let data = Data::new(&title, lanes);
            let mut json = serde_json::Serializer::with_formatter(&mut *out, ScriptSafeFormatter);
            serde::Serialize::serialize(&data, &mut json)?;
            writeln!(out, "</script>\n<script>\n\"use strict\";\n{}</script>", SCRIPTS.join("\n"))
        })
    }
}

/// Writes JSON with no `<` in it, so that no text can end the element that holds it.
struct ScriptSafeFormatter;

impl serde_json::ser::Formatter for ScriptSafeFormatter {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        out.write_all(text.replace('<', "\\u003c").as_bytes())
    }
}
