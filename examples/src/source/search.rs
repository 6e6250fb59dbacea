//! Finds the place at which a damaged file can be read again.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const STEP: u64 = 1 << 16;

/// The position of the first `mark` that lies wholly in this part of the file.
pub(super) fn find(file: &File, part: Range<u64>, mark: [u8; 4]) -> io::Result<Option<u64>> {
    for start in part.clone().step_by(STEP as usize) {
        let mut bytes = vec![0; (part.end - start).min(STEP + 3) as usize];
        file.read_exact_at(&mut bytes, start)?;
        if let Some(at) = bytes.windows(4).position(|window| window == mark) {
            return Ok(Some(start + at as u64));
        }
    }
    Ok(None)
}
