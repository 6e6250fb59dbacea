//! The limit on the memory that peers can make one end hold.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use crate::error::{Error, ErrorKind};
use crate::lock::Lock;
use crate::session::{EndReason, Session};

/// What a call that awaits its answer counts for.
pub(crate) const CALL_COST: usize = 256;
/// What an open or closing channel counts for, with its thread.
pub(crate) const CHANNEL_COST: usize = 8 << 10;

const ENDED: usize = 1 << (usize::BITS - 1);

/// That of a server or a link.
pub(crate) struct Budget {
    limit: usize,
    /// It includes what ended connections have yet to free.
    total: AtomicUsize,
    /// The part of that which is known to belong to ended connections.
    ended: AtomicUsize,
    accounts: Lock<BTreeMap<usize, Weak<Account>>>,
}

/// One connection's part of a budget.
pub(crate) struct Account {
    budget: Arc<Budget>,
    session: Weak<Session>,
    /// With [`ENDED`] once it counts among those of ended connections.
    held: AtomicUsize,
}

/// Bytes that count against an account until this is dropped.
pub(crate) struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Budget> {
        let (total, ended, accounts) = Default::default();
        Arc::new(Budget { limit, total, ended, accounts })
    }

    /// How much of `limit` one peer may take.
    pub(crate) fn per_peer(limit: usize) -> usize {
        limit / 2
    }

    pub(crate) fn open(self: &Arc<Budget>, session: &Weak<Session>) -> Arc<Account> {
        let account = Account { budget: self.clone(), session: session.clone(), held: 0.into() };
        let account = Arc::new(account);
        self.accounts.lock().insert(session.as_ptr().addr(), Arc::downgrade(&account));
        account
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.total.load(Ordering::Relaxed) <= self.limit {
            Ok(())
        } else {
            Err(self.exhausted())
        }
    }

    /// Ends the connections that hold the most, so that a modest peer is not the one to go.
    #[cold]
    fn evict(&self) {
        let mut open = Vec::new();
        for account in self.accounts.walk(|all| all, |_, account| account.upgrade()).flatten() {
            match account.session.upgrade().filter(|session| !session.is_ended()) {
                Some(session) => open.push((account.held(), session)),
                None => account.mark_ended(),
            }
        }
        open.sort_by_key(|(held, _)| *held);
        let mut total = 0;
        for (held, session) in open {
            total += held;
            if total > self.limit {
                session.end(EndReason::Failed(self.exhausted()));
                session.account().mark_ended();
            }
        }
    }

    /// What ended connections hold may take long to go, and to look for more to end would not help.
    fn held_by_open(&self) -> usize {
        self.total.load(Ordering::Relaxed).saturating_sub(self.ended.load(Ordering::Relaxed))
    }

    fn exhausted(&self) -> Error {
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
        let share = Budget::per_peer(self.budget.limit);
        if self.held() > share {
            let text = format!("the connection holds more than the limit of {share} bytes");
            let end_reason = EndReason::Failed(Error::new(ErrorKind::TooLarge, text));
            self.session
                .upgrade()
                .filter(|session| !session.is_ended())
                .inspect(|session| session.end(end_reason));
        } else if self.budget.held_by_open() > self.budget.limit {
            self.budget.evict();
        }
    }

    fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed) & !ENDED
    }

    fn mark_ended(&self) {
        let held = self.held.fetch_or(ENDED, Ordering::Relaxed);
        if held & ENDED == 0 {
            self.budget.ended.fetch_add(held, Ordering::Relaxed);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.accounts.lock().remove(&self.session.as_ptr().addr());
    }
}

impl Charge {
    pub(crate) fn set(&mut self, bytes: usize) {
        // The sums wrap too, so this also takes away.
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            if self.account.held.fetch_add(change, Ordering::Relaxed) & ENDED != 0 {
                self.account.budget.ended.fetch_add(change, Ordering::Relaxed);
            }
            self.account.budget.total.fetch_add(change, Ordering::Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
