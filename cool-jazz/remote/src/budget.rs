//! The limit on the memory that peers can make one end hold.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use crate::error::{Error, ErrorKind};
use crate::lock::Lock;
use crate::wire::{Ending, Wire};

/// What a call that awaits its answer counts for.
pub(crate) const CALL_COST: usize = 256;
/// What an open or closing channel counts for, with its thread.
pub(crate) const CHANNEL_COST: usize = 8 << 10;

/// That of a server or a link.
pub(crate) struct Budget {
    limit: usize,
    /// It includes what ended connections have yet to free.
    total: AtomicUsize,
    wires: Lock<BTreeMap<usize, Weak<Wire>>>,
}

/// One connection's part of a budget.
pub(crate) struct Account {
    budget: Arc<Budget>,
    wire: Weak<Wire>,
    held: AtomicUsize,
}

/// Bytes that count against an account until this is dropped.
pub(crate) struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Budget> {
        Arc::new(Budget { limit, total: AtomicUsize::new(0), wires: Lock::default() })
    }

    /// How much of `limit` one peer may take.
    pub(crate) fn share(limit: usize) -> usize {
        limit / 2
    }

    pub(crate) fn open(self: &Arc<Budget>, wire: &Weak<Wire>) -> Arc<Account> {
        self.wires.lock().insert(wire.as_ptr().addr(), wire.clone());
        Arc::new(Account { budget: self.clone(), wire: wire.clone(), held: AtomicUsize::new(0) })
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.total.load(Ordering::Relaxed) <= self.limit { Ok(()) } else { Err(self.spent()) }
    }

    /// Ends the connections that hold the most, so that a modest peer is not the one to pay.
    #[cold]
    fn evict(&self) {
        let wires: Vec<_> = self.wires.lock().values().filter_map(Weak::upgrade).collect();
        let open = wires.iter().filter(|wire| !wire.is_ended());
        let mut open: Vec<_> = open.map(|wire| (wire.account().held(), wire)).collect();
        open.sort_by_key(|(held, _)| *held);
        let mut total = 0;
        for (held, wire) in open {
            total += held;
            if total > self.limit {
                wire.end(Ending::Failed(self.spent()));
            }
        }
    }

    fn spent(&self) -> Error {
        let text = format!("all connections hold more than the limit of {} bytes", self.limit);
        Error::new(ErrorKind::TooLarge, text)
    }
}

impl Account {
    pub(crate) fn charge(self: &Arc<Account>, bytes: usize) -> Charge {
        let mut charge = Charge { account: self.clone(), bytes: 0 };
        charge.set(bytes);
        charge
    }

    /// Ends whichever connections must go. Charges are made under locks, where that cannot be done.
    pub(crate) fn enforce(&self) {
        let share = Budget::share(self.budget.limit);
        if self.held() > share {
            let text = format!("the connection holds more than the limit of {share} bytes");
            let ending = Ending::Failed(Error::new(ErrorKind::TooLarge, text));
            self.wire.upgrade().filter(|wire| !wire.is_ended()).inspect(|wire| wire.end(ending));
        } else if self.budget.total.load(Ordering::Relaxed) > self.budget.limit {
            self.budget.evict();
        }
    }

    fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.wires.lock().remove(&self.wire.as_ptr().addr());
    }
}

impl Charge {
    pub(crate) fn set(&mut self, bytes: usize) {
        // The sums wrap too, so this also takes away.
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            self.account.held.fetch_add(change, Ordering::Relaxed);
            self.account.budget.total.fetch_add(change, Ordering::Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
