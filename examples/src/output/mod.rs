//! Where pictures and sound end up.

pub(crate) mod dump;
pub(crate) mod sound;
pub(crate) mod window;
