//! The limit on the memory that peers can make one end hold.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use crate::error::{Error, ErrorKind};
use crate::lock::Lock;

/// What a call that awaits its answer counts for.
pub(crate) const CALL_COST: usize = 256;
/// What an open or closing channel counts for, with its thread.
pub(crate) const CHANNEL_COST: usize = 8 << 10;

const ENDED: usize = 1 << (usize::BITS - 1);

/// Those of open connections, by their bound and their address.
type Accounts = BTreeMap<(usize, usize), Weak<Account>>;

/// The connection that an account belongs to.
pub(crate) trait Holder: Send + Sync {
    /// Ends it for holding too much, unless it has ended.
    fn evict(&self, error: Error);
}

/// That of a server or a link.
pub(crate) struct Budget {
    limit: usize,
    /// It includes what ended connections have yet to free.
    total: AtomicUsize,
    /// The part of that which is known to belong to ended connections.
    ended: AtomicUsize,
    accounts: Lock<Accounts>,
}

/// One connection's part of a budget.
pub(crate) struct Account {
    budget: Arc<Budget>,
    holder: Weak<dyn Holder>,
    /// With [`ENDED`] once it counts among those of ended connections.
    held: AtomicUsize,
    /// At least what it holds. Only an eviction lowers it, so a steady connection takes no lock to
    /// keep it. It changes under the lock of the accounts.
    bound: AtomicUsize,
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

    pub(crate) fn open(self: &Arc<Budget>, holder: Weak<dyn Holder>) -> Arc<Account> {
        let (budget, (held, bound)) = (self.clone(), Default::default());
        let account = Arc::new(Account { budget, holder, held, bound });
        self.accounts.lock().insert(account.key(), Arc::downgrade(&account));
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
        while let Some((account, is_largest)) = self.check_largest() {
            if let Some(holder) = account.holder.upgrade().filter(|_| is_largest) {
                holder.evict(self.exhausted());
            }
        }
    }

    /// Takes the account with the highest bound, if one must go. If it holds that much it is marked
    /// as ended, and otherwise its bound comes down.
    fn check_largest(&self) -> Option<(Arc<Account>, bool)> {
        let mut accounts = self.accounts.lock();
        while self.held_by_open() > self.limit {
            let last = accounts.last_entry()?;
            let Some(account) = last.get().upgrade() else {
                last.remove();
                continue;
            };
            let is_largest = account.held() >= last.key().0;
            match is_largest {
                true => account.mark_ended(&mut accounts),
                false => account.update_bound(&mut accounts),
            }
            return Some((account, is_largest));
        }
        None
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
            self.holder.upgrade().inspect(|it| it.evict(Error::new(ErrorKind::TooLarge, text)));
        } else if self.budget.held_by_open() > self.budget.limit {
            self.budget.evict();
        }
    }

    fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed) & !ENDED
    }

    fn key(&self) -> (usize, usize) {
        (self.bound.load(Ordering::Relaxed), std::ptr::from_ref(self).addr())
    }

    /// Makes the bound what it holds now.
    fn update_bound(&self, accounts: &mut Accounts) {
        let entry = accounts.remove(&self.key());
        self.bound.store(self.held(), Ordering::Relaxed);
        accounts.extend(entry.map(|it| (self.key(), it)));
    }

    /// Its connection has ended.
    pub(crate) fn close(&self) {
        self.mark_ended(&mut self.budget.accounts.lock());
    }

    fn mark_ended(&self, accounts: &mut Accounts) {
        accounts.remove(&self.key());
        let held = self.held.fetch_or(ENDED, Ordering::Relaxed);
        if held & ENDED == 0 {
            self.budget.ended.fetch_add(held, Ordering::Relaxed);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.accounts.lock().remove(&self.key());
    }
}

impl Charge {
    pub(crate) fn set(&mut self, bytes: usize) {
        // The sums wrap too, so this also takes away.
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            let Account { budget, held, bound, .. } = &*self.account;
            let before = held.fetch_add(change, Ordering::Relaxed);
            if before & ENDED != 0 {
                budget.ended.fetch_add(change, Ordering::Relaxed);
            } else if before.wrapping_add(change) > bound.load(Ordering::Relaxed) {
                self.account.update_bound(&mut budget.accounts.lock());
            }
            budget.total.fetch_add(change, Ordering::Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_eviction_finds_the_largest_without_looking_at_the_others() {
        const COUNT: usize = 10_000;
        let budget = Budget::new(COUNT * 100);
        let charge = |bytes| budget.open(Weak::<crate::session::Session>::new()).charge(bytes);
        let mut modest: Vec<_> = (0..COUNT).map(|_| charge(3 * COUNT)).collect();
        modest.iter_mut().for_each(|it| it.set(99));
        let mut looks = 0;
        for _ in 0..COUNT {
            let large = charge(2 * COUNT);
            let checked = std::iter::from_fn(|| budget.check_largest()).inspect(|_| looks += 1);
            let ended: Vec<_> = checked.filter(|(_, is_largest)| *is_largest).collect();
            assert!(ended.len() == 1 && Arc::ptr_eq(&ended[0].0, &large.account));
        }
        assert_eq!(looks, 2 * COUNT);
    }
}
