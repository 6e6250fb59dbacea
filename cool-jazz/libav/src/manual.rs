//! Compiles the snippets of the manual.

#[doc = include_str!("../../../docs/libav.md")]
struct Libav;
