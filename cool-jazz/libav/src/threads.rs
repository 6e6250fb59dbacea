use cool_jazz::Result;

/// Where a codec does its work. The runtime cannot schedule kernel threads that a codec starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Threads {
    /// In its stage alone, at each item's deadline. Use this in real time, if one CPU is enough.
    One,
    /// On every CPU, [beneath](cool_jazz::background) the runtime's kernel threads, so that it makes no urgent
    /// work late. It also gives way to lax work and to other programs.
    Background,
    /// On every CPU, as the equal of the runtime's kernel threads. This is for a program with no urgent work.
    Normal,
}

impl Threads {
    /// The value of libav's option `threads`.
    pub(crate) fn option(self) -> &'static str {
        if self == Threads::One { "1" } else { "auto" }
    }

    /// Makes a call in which a codec may start kernel threads, which inherit their priority.
    pub(crate) fn start<T: Send>(self, call: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        if self == Threads::Background { cool_jazz::background(call)? } else { self.run(call) }
    }

    /// Makes any other call. Only work that is outside the policy anyway is declared as a wait.
    pub(crate) fn run<T>(self, call: impl FnOnce() -> T) -> T {
        if self == Threads::Normal { cool_jazz::blocking(call) } else { call() }
    }
}
