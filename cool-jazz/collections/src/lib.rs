//! Collections for use under the scheduler's lock. They are no part of cool-jazz's API, and may
//! change in any release.
//!
//! Every processor waits for whoever holds that lock. So these collections take their memory from a
//! [`reserve`] and not from the allocator, whose own lock a preempted handler may hold. They grow a
//! page at a time, so no operation copies more than a page, and they give pages back as they empty.

#![allow(missing_docs)]

mod array;
pub mod count;
mod forest;
mod id_map;
mod list;
pub mod pooled;
mod ranked_queue;
pub mod reserve;
mod slab;

pub use array::Array;
pub use forest::{Forest, Tree};
pub use id_map::IdMap;
pub use list::List;
pub use ranked_queue::RankedQueue;
pub use slab::{Id, Slab};

/// Where an entry of a [`List`] or a [`RankedQueue`] is. It is valid until that entry is removed.
pub use list::Place;

#[cfg(test)]
fn random_numbers() -> impl FnMut() -> u64 {
    let mut seed = 1u64;
    move || {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        seed >> 33
    }
}
