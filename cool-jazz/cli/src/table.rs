//! Rows of figures under a heading.

use std::fmt::{self, Display};

use unicode_width::UnicodeWidthStr;

use crate::text::printable;

/// The first column is aligned left, and the others right.
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn new(heading: &[&str]) -> Self {
        Self(vec![heading.iter().map(|&title| title.to_owned()).collect()])
    }

    /// A figure that there is none of shows as a dash.
    pub(crate) fn row<T: Display>(
        &mut self,
        name: &str,
        cells: impl IntoIterator<Item = Option<T>>,
    ) {
        let cells = cells.into_iter().map(|it| it.map_or("-".to_owned(), |it| it.to_string()));
        self.0.push([printable(name)].into_iter().chain(cells).collect());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.0.iter().map(|row| row[column].width()).max().unwrap_or(0);
        let widths: Vec<_> = (0..self.0[0].len()).map(width).collect();
        for row in &self.0 {
            write!(f, "{}{}", row[0], " ".repeat(widths[0] - row[0].width()))?;
            for (cell, width) in row.iter().zip(&widths).skip(1) {
                write!(f, "  {cell:>width$}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
