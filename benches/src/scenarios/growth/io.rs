//! Many waiters for one descriptor.

use std::io::{PipeWriter, Read};
use std::sync::Arc;

use cool_jazz::JoinHandle;
use cool_jazz::io::{Async, pipe};

use super::pattern::{Pattern, join_each, pattern, settle, shuffled, spawn_each};

pub(super) fn patterns() -> Vec<Pattern> {
    vec![pattern!(descriptor_waiters), pattern!(descriptor_waits_given_up)]
}

async fn waiting_readers(n: usize) -> (Async<PipeWriter>, Vec<JoinHandle<()>>) {
    let (reader, writer) = pipe().unwrap();
    let reader = Arc::new(reader);
    let readers = spawn_each(n, |_| {
        let reader = reader.clone();
        async move { assert_eq!(reader.read_with(|mut it| it.read(&mut [0])).await.unwrap(), 0) }
    });
    settle().await;
    (writer, readers)
}

/// The end of the stream wakes them all.
pub(super) async fn descriptor_waiters(n: usize) {
    let (writer, readers) = waiting_readers(n).await;
    drop(writer);
    join_each(readers).await;
}

async fn descriptor_waits_given_up(n: usize) {
    let (_writer, readers) = waiting_readers(n).await;
    shuffled(readers).iter().for_each(|reader| reader.control().terminate());
    settle().await;
}
