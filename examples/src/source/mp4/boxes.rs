//! Finds boxes inside a box that is in memory.

use anyhow::{Context, Result, anyhow};
use mp4_atom::{Atom, Decode, FourCC, Header};

/// The body of a box, seen as a row of boxes.
#[derive(Clone, Copy, Default)]
pub(super) struct Boxes<'a>(&'a [u8]);

impl<'a> Boxes<'a> {
    pub(super) fn new(body: &'a [u8]) -> Self {
        Self(body)
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Steps over the fields that come before the first box.
    pub(super) fn skip(self, bytes: usize) -> Self {
        Self(self.0.get(bytes..).unwrap_or_default())
    }

    /// Each box's kind and body, up to the first that is malformed. The last may be cut short.
    pub(super) fn iter(self) -> impl Iterator<Item = (FourCC, Self)> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let header = Header::decode(&mut rest).ok()?;
            let body = rest.split_off(..header.size.unwrap_or(usize::MAX).min(rest.len()))?;
            Some((header.kind, Self(body)))
        })
    }

    pub(super) fn all(self, kind: impl Into<FourCC>) -> impl Iterator<Item = Self> {
        let wanted = kind.into();
        self.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, body)| body)
    }

    pub(super) fn child(self, kind: impl Into<FourCC>) -> Result<Self> {
        let kind = kind.into();
        self.all(kind).next().with_context(|| format!("corrupt index: no `{kind}` box"))
    }

    pub(super) fn parse<A: Atom>(self) -> Result<A> {
        self.child(A::KIND)?.parse_self()
    }

    pub(super) fn parse_optional<A: Atom>(self) -> Result<Option<A>> {
        self.all(A::KIND).next().map(Self::parse_self).transpose()
    }

    pub(super) fn parse_self<A: Atom>(mut self) -> Result<A> {
        A::decode_body(&mut self.0).map_err(|why| anyhow!("corrupt `{}` box: {why}", A::KIND))
    }
}
