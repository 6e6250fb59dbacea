//! The crate alone, under the executor of `futures`, on loopback and socket pairs.

mod child;
mod support;
mod system;

mod addresses;
mod datagrams;
mod descriptors;
mod modes;
mod signals;
mod socket_files;
mod streams;
mod waiters;
