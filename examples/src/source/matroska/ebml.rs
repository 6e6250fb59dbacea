//! EBML, of which Matroska is made: each element is an id, a size and a body.

/// The body of an element that is in memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Element<'a>(pub(super) &'a [u8]);

impl<'a> Element<'a> {
    /// The children with this id, up to the first child that is malformed.
    pub(super) fn all(self, wanted: u64) -> impl Iterator<Item = Self> {
        let mut rest = self.0;
        let children = std::iter::from_fn(move || {
            let (id, size) = header(&mut rest)?;
            Some((id, Self(rest.split_off(..size? as usize)?)))
        });
        children.filter(move |(id, _)| *id == wanted).map(|(_, body)| body)
    }

    /// A child that is missing reads as empty.
    pub(super) fn child(self, id: u64) -> Self {
        self.all(id).next().unwrap_or_default()
    }

    pub(super) fn number(self) -> u64 {
        self.0.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    pub(super) fn float(self) -> f64 {
        match self.0.len() {
            4 => f32::from_bits(self.number() as u32).into(),
            _ => f64::from_bits(self.number()),
        }
    }
}

/// Takes an id and a size. A writer that cannot go back leaves sizes unknown.
pub(super) fn header(bytes: &mut &[u8]) -> Option<(u64, Option<u64>)> {
    let (id, id_bits) = vint(bytes)?;
    let (size, size_bits) = vint(bytes)?;
    Some((id | 1 << id_bits, (size != (1 << size_bits) - 1).then_some(size)))
}

/// Takes a number whose first set bit marks its length. Also gives how many bits it has.
pub(super) fn vint(bytes: &mut &[u8]) -> Option<(u64, u32)> {
    let length = bytes.first().filter(|&&first| first != 0)?.leading_zeros() + 1;
    let marked = Element(bytes.split_off(..length as usize)?).number();
    Some((marked ^ 1 << (7 * length), 7 * length))
}
