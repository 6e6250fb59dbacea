use std::pin::Pin;
use std::task::{Context, Poll};

use hyper::body::{Body, Frame, SizeHint};
use pin_project::pin_project;

/// The body of a response from [`Scheduled`](crate::Scheduled): the inner service's, or none for a refusal.
#[pin_project]
#[derive(Debug)]
pub struct ScheduledBody<B>(#[pin] pub(crate) Option<B>);

impl<B> Default for ScheduledBody<B> {
    fn default() -> ScheduledBody<B> {
        ScheduledBody(None)
    }
}

impl<B: Body> Body for ScheduledBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        self.project().0.as_pin_mut().map_or(Poll::Ready(None), |body| body.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), B::size_hint)
    }
}
