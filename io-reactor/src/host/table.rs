use mio::Token;

/// What the tokens of a reactor stand for. A token holds its slot's generation, so that an event
/// which was fetched before its descriptor closed does not reach the slot's next owner.
pub(super) struct TokenTable<T> {
    slots: Vec<TokenSlot<T>>,
    free: Vec<u32>,
}

struct TokenSlot<T> {
    generation: u32,
    value: Option<T>,
}

impl<T> Default for TokenTable<T> {
    fn default() -> TokenTable<T> {
        TokenTable { slots: Vec::new(), free: Vec::new() }
    }
}

impl<T> TokenTable<T> {
    pub(super) fn insert(&mut self, value: T) -> Token {
        let index = self.free.pop().map(|index| index as usize).unwrap_or_else(|| {
            self.slots.push(TokenSlot { generation: 0, value: None });
            self.slots.len() - 1
        });
        let slot = &mut self.slots[index];
        slot.value = Some(value);
        Token((slot.generation as usize) << u32::BITS | index)
    }

    pub(super) fn get(&self, token: Token) -> Option<&T> {
        let slot = self.slots.get(token.0 as u32 as usize)?;
        slot.value.as_ref().filter(|_| slot.generation as usize == token.0 >> u32::BITS)
    }

    pub(super) fn remove(&mut self, token: Token) -> Option<T> {
        self.get(token)?;
        let index = token.0 as u32;
        self.free.push(index);
        let slot = &mut self.slots[index as usize];
        slot.generation = slot.generation.wrapping_add(1);
        slot.value.take()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().filter_map(|slot| slot.value.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_token_does_not_reach_the_next_owner_of_its_slot() {
        let mut table = TokenTable::default();
        let old = table.insert("old");
        assert_eq!(table.remove(old), Some("old"));
        assert!(table.is_empty());
        let new = table.insert("new");
        assert!(!table.is_empty());
        assert_eq!(table.slots.len(), 1);
        assert_eq!((table.get(old), table.get(new)), (None, Some(&"new")));
        assert_eq!(table.remove(old), None);
    }
}
