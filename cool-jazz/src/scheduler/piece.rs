/// How many items of bulk work are done in one hold of the lock.
pub(crate) const PIECE: usize = 64;
