//! The last moments, copied out of the ring.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use crate::domain::Shared;
use crate::records::format::Frame;
use crate::records::ring::BLOCK;

pub(super) struct History {
    /// The newest first.
    blocks: Vec<Vec<u8>>,
    lost_after: u64,
}

impl History {
    /// Goes back from the newest block to block `first`, or to one that has been overwritten.
    pub(super) fn copy(shared: &Shared, first: u64) -> History {
        let mut locked = shared.lock();
        locked.record_time();
        let ring = &locked.trace_buffer().ring;
        let (head, lost_after) = (ring.head(), ring.lost_lately);
        drop(locked);
        let blocks = (first..=head).rev().map_while(|number| {
            let mut copy = Vec::with_capacity(BLOCK);
            copy.extend_from_slice(shared.lock().trace_buffer().ring.block(number)?);
            Some(copy)
        });
        History { blocks: blocks.collect(), lost_after }
    }

    pub(super) fn write(&self, path: &Path, preamble: &[u8]) -> io::Result<()> {
        let (mut file, mut end) = (File::create(path)?, Vec::new());
        Frame::Close { lost: self.lost_after }.append_to(&mut end);
        file.write_all(preamble)?;
        self.blocks.iter().rev().try_for_each(|block| file.write_all(block))?;
        file.write_all(&end)
    }
}
