//! Compiles and runs the snippets of the manual.

#[doc = include_str!("../../../docs/pipelines.md")]
struct Pipelines;
