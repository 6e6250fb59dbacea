//! Users' text on its way to a terminal.

/// `text` with whatever could break a line, reorder it or drive the terminal written as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut printable = String::new();
    for character in text.chars() {
        let separator_or_direction =
            matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || separator_or_direction {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}
