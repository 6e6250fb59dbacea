//! A mailbox is a list of envelopes in order of arrival, which always knows its most urgent.
//!
//! An envelope is a *peak* if it outranks the one before it. No other envelope can be more urgent
//! than all before it, so the most urgent is the head or a peak. Streams of equal or later and
//! later deadlines have no peaks, and cost O(1) a message.

use std::any::Any;
use std::sync::Arc;

use cool_jazz_collections::RankedQueue;

use super::flush::Examined;
use super::ids::{EnvelopeId, InputId, StoreId, TickerId, WaitId};
use super::order::DeliveryOrder;
use crate::exit_state::Exit;
use crate::mailbox_rules::{Late, Undelivered};

/// Takes the message out of the `Option<M>` that it is given.
pub(crate) type UndeliveredHook = Arc<dyn Fn(&mut dyn Any, Undelivered) + Send + Sync>;

#[derive(Default)]
pub(super) struct Mailbox {
    pub(super) head: Option<EnvelopeId>,
    pub(super) tail: Option<EnvelopeId>,
    pub(super) store: StoreId,
    pub(super) main: Option<InputId>,
    pub(super) open_inputs: u32,
    /// Tells which of two mailboxes is the newer.
    pub(super) creation_order: u32,
    pub(super) was_opened: bool,
    pub(super) is_closed: bool,
    pub(super) ignores_constraints: bool,
    pub(super) late: Late,
    pub(super) extras: Option<Box<MailboxExtras>>,
}

/// What most mailboxes never need.
#[derive(Default)]
pub(super) struct MailboxExtras {
    pub(super) peaks: RankedQueue<(u64, u64), EnvelopeId>,
    pub(super) order: Option<DeliveryOrder>,
    /// Barriers in the list, counted only where there is an order.
    pub(super) barriers: u32,
    /// The first of a list, in no order, of envelopes whose release time is to come.
    pub(super) unreleased: Option<EnvelopeId>,
    pub(super) passed: Vec<EnvelopeId>,
    pub(super) examined: Examined,
    pub(super) saved: Vec<(&'static str, Vec<EnvelopeId>)>,
    /// The inputs other than the main one.
    pub(super) inputs: Vec<InputId>,
    pub(super) tickers: Vec<TickerId>,
    /// A receive inside a handler.
    pub(super) receiver: Option<WaitId>,
    pub(super) on_undelivered: Option<UndeliveredHook>,
    pub(super) is_worker: bool,
    /// The input of its pool through which a worker's latest message came.
    pub(super) pool_input: Option<InputId>,
    pub(super) upstream_failure: Option<Arc<Exit>>,
}

impl Mailbox {
    pub(super) fn extras(&mut self) -> &mut MailboxExtras {
        self.extras.get_or_insert_default()
    }

    pub(super) fn hook(&self) -> Option<UndeliveredHook> {
        self.extras.as_ref()?.on_undelivered.clone()
    }

    /// Whether its first envelope is the next, and its most urgent.
    #[inline(always)]
    pub(super) fn is_a_plain_list(&self) -> bool {
        self.extras.as_ref().is_none_or(|extras| extras.order.is_none() && extras.peaks.is_empty())
    }

    /// Whether no more envelopes can join the list.
    #[inline]
    pub(super) fn is_exhausted(&self) -> bool {
        self.is_closed && self.extras.as_ref().is_none_or(|extras| extras.unreleased.is_none())
    }
}
