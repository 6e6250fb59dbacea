//! A chain of libavfilter's filters, which is made anew when its input changes shape.

use cool_jazz::Result;
use ffmpeg_next::filter::{self, Graph};
use ffmpeg_next::{Error, Frame};

use crate::error::{attempt, has_output};
use crate::sys::frame;
use crate::time::to_nanos;

const FAILED: &str = "cannot convert";

#[derive(Default)]
pub(crate) struct Filter(Option<(Chain, Graph)>);

#[derive(PartialEq)]
pub(crate) struct Chain {
    /// `""` for pictures and `"a"` for sound, as the names of the two ends begin.
    pub(crate) prefix: &'static str,
    /// The options of the source, which describe the input.
    pub(crate) input: String,
    pub(crate) filters: String,
}

impl Filter {
    /// Gives what has come out. Its timestamps are in nanoseconds.
    pub(crate) fn push(&mut self, chain: Chain, input: Frame) -> Result<Vec<Frame>> {
        let is_same = self.0.as_ref().is_some_and(|(last, _)| *last == chain);
        let mut frames = if is_same { Vec::new() } else { self.drain()? };
        let (_, graph) = match &mut self.0 {
            Some(built) => built,
            none => {
                let graph = attempt(FAILED, || chain.build())?;
                none.insert((chain, graph))
            }
        };
        attempt(FAILED, || {
            end(graph, "in")?.source().add(&input)?;
            pull(graph, &mut frames)
        })?;
        Ok(frames)
    }

    /// Gives what it has held back.
    pub(crate) fn drain(&mut self) -> Result<Vec<Frame>> {
        let mut frames = Vec::new();
        if let Some((_, mut graph)) = self.0.take() {
            attempt(FAILED, || {
                end(&mut graph, "in")?.source().flush()?;
                pull(&mut graph, &mut frames)
            })?;
        }
        Ok(frames)
    }
}

impl Chain {
    fn build(&self) -> Result<Graph, Error> {
        let find =
            |name| filter::find(&format!("{}{name}", self.prefix)).ok_or(Error::FilterNotFound);
        let mut graph = frame::filter_graph();
        graph.add(&find("buffer")?, "in", &self.input)?;
        graph.add(&find("buffersink")?, "out", "")?;
        graph.output("in", 0)?.input("out", 0)?.parse(&self.filters)?;
        graph.validate()?;
        Ok(graph)
    }
}

fn end(graph: &mut Graph, name: &str) -> Result<filter::Context, Error> {
    graph.get(name).ok_or(Error::FilterNotFound)
}

fn pull(graph: &mut Graph, frames: &mut Vec<Frame>) -> Result<(), Error> {
    let mut out = end(graph, "out")?;
    loop {
        let mut frame = frame::empty();
        if !has_output(out.sink().frame(&mut frame))? {
            return Ok(());
        }
        frame.set_pts(frame.pts().map(|it| to_nanos(it, out.sink().time_base())));
        frames.push(frame);
    }
}
