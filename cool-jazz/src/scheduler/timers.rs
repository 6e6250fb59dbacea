use super::ids::{EnvelopeId, WaitId};

#[derive(Clone, Copy)]
pub(super) enum TimerKind {
    Sleep(WaitId),
    Release(EnvelopeId),
    Late(EnvelopeId),
    /// It is time to look at the wait cycles.
    Cycles,
}
