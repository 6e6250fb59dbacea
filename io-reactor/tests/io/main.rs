//! The crate alone, under the executor of `futures`, on loopback and socket pairs.

mod support;

mod addresses;
mod datagrams;
mod descriptors;
mod signals;
mod streams;
mod waiters;
