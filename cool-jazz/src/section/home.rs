// Only to declare `Home::pool`, whose caller upholds what it says.
#![allow(unsafe_code)]

use std::sync::Arc;

use super::Section;
use super::body::{BodyConfig, SectionBody};
use crate::critical;
use crate::domain::Handle;
use crate::error::{Result, StartError};
use crate::platform::stack::{STACK_SIZE, Stack};
use crate::scheduler::{ActivationId, BoxedBody};
use crate::task::body;
use crate::thread::Context;
use crate::thread::home::{Home, SectionConfig};
use crate::workers::HomeHandle;
use crate::workers::local_futures::LocalFuture;

impl Home {
    /// Starts `homes` homes on `runtime`. Each new section goes to the one with the fewest.
    ///
    /// # Safety
    /// Sections on one home interleave on one kernel thread, which safe code may assume never
    /// happens. No section on this pool may wait while it is inside a call that has lent something
    /// on its stack through a thread-local, as scoped thread-locals and most executors do.
    ///
    /// # Errors
    /// If `homes` is zero, or that many cannot be had.
    pub unsafe fn pool(runtime: &Handle, homes: usize) -> Result<Home, StartError> {
        if homes == 0 {
            return Err(StartError::invalid("a pool needs at least one home"));
        }
        (0..homes).map(|_| HomeHandle::open(&runtime.shared)).collect::<Result<_, _>>().map(Home)
    }
}

impl SectionConfig {
    /// Finds a stack and a home for the section of `cx`, and makes its body.
    pub(crate) fn build_body<M: Send + 'static, T: Send + 'static>(
        &self,
        cx: Context<M>,
        code: impl FnOnce(&mut Section<M>) -> Result<T> + Send + 'static,
    ) -> Result<(BoxedBody, ActivationId), StartError> {
        let size = self.stack_size.unwrap_or(STACK_SIZE);
        let stack = critical::run(|| Stack::reuse(size))
            .map_or_else(|| Stack::map(size), Ok)
            .map_err(|e| StartError::system("get a stack", e))?;
        let emptiest = |pool: &Home| pool.0.iter().min_by_key(|it| Arc::strong_count(it)).cloned();
        let home_handle = self
            .home
            .as_ref()
            .and_then(emptiest)
            .map_or_else(|| HomeHandle::open(&cx.shared), Ok)?;
        if !Arc::ptr_eq(&home_handle.shared, &cx.shared) {
            return Err(StartError::invalid("the pool belongs to another runtime"));
        }
        let config =
            BodyConfig { name: self.name.clone(), stack, shares_home: self.home.is_some() };
        let (activation_id, build) = (home_handle.activation_id, move || {
            SectionBody::new(config, move || code(&mut Section { cx }))
        });
        Ok((body::of_section::<M, _, _>(LocalFuture::new(home_handle, build)), activation_id))
    }
}
