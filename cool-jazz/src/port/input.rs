use std::fmt;
use std::sync::Arc;

use super::Port;
use super::inner::{Convert, Ingress, PortInner};
use crate::error::StartError;
use crate::mailbox::{Arrival, Overflow};
use crate::scheduler::InputConfig;

/// Configures an input for messages of type `N` beside a port for `M`; see [`Port::input`].
#[must_use = "there is no input until `open` is called"]
pub struct InputBuilder<'a, N, M> {
    beside: &'a PortInner<M>,
    ingress: Ingress<N>,
    config: InputConfig,
    end_notice: Option<M>,
}

impl<'a, N: Send + 'static, M: Send + 'static> InputBuilder<'a, N, M> {
    pub(super) fn new(
        beside: &'a PortInner<M>,
        map: impl Fn(N) -> M + Send + Sync + 'static,
    ) -> Self {
        let onward = beside.converter();
        let convert: Convert<N> = Arc::new(move |message, deliver| onward(map(message), deliver));
        let ingress = Ingress { admit: None, convert: Some(convert) };
        InputBuilder { beside, ingress, config: InputConfig::DEFAULT, end_notice: None }
    }

    /// Sets how many of its messages can wait. The default is 64.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.config.set_capacity(capacity);
        self
    }

    /// Sets what a send does when the input is full. The default is to wait.
    pub fn overflow(mut self, overflow: Overflow) -> Self {
        self.config.overflow = overflow;
        self
    }

    /// Sets an admission test, as [`ThreadBuilder::admit`](crate::thread::ThreadBuilder::admit)
    /// does for the main port. That one does not apply here.
    pub fn admit(
        mut self,
        test: impl Fn(&N, &Arrival<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.ingress.admit = Some(Box::new(test));
        self.config.tracks_backlog = true;
        self
    }

    /// Delivers `notice` after the input's last message, once it is closed or its last port is
    /// dropped. The notice needs no room.
    pub fn on_end(self, notice: M) -> Self {
        InputBuilder { end_notice: Some(notice), ..self }
    }

    /// Opens the input. Its ports keep the thread alive, like any other.
    ///
    /// # Errors
    /// If the capacity is zero, or the port that it was made from is closed.
    pub fn open(self) -> Result<Port<N>, StartError> {
        let (shared, config) = (&self.beside.shared, self.config.checked()?);
        let mut input = None;
        let mut open = |notice: Option<&mut dyn std::any::Any>| {
            input = shared.lock().open_input(self.beside.input, config, notice);
        };
        match self.end_notice {
            Some(notice) => self.beside.converter()(notice, &mut |notice| open(Some(notice))),
            None => open(None),
        }
        let input = input.ok_or_else(StartError::closed)?;
        let (store, ingress) = (self.beside.store, Some(Box::new(self.ingress)));
        Ok(Port::new(Arc::new(PortInner::new(shared.clone(), (input, store), ingress))))
    }
}

impl<N, M> fmt::Debug for InputBuilder<'_, N, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InputBuilder").finish_non_exhaustive()
    }
}
