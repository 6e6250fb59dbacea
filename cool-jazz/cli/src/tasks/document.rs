//! TOML and JSON as one kind of tree, whose parts know where in the file they stand.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_MEBIBYTES: u64 = 16;

pub(super) struct Node {
    /// In bytes from the start of the text.
    pub(super) at: usize,
    pub(super) value: Value,
}

pub(super) enum Value {
    Number(f64),
    Text(String),
    List(Vec<Node>),
    Table(Vec<Entry>),
    /// What no key takes, by its name.
    Other(&'static str),
}

pub(super) struct Entry {
    pub(super) at: usize,
    pub(super) key: String,
    pub(super) node: Node,
}

pub(super) struct ParseError {
    pub(super) at: usize,
    pub(super) why: String,
}

impl ParseError {
    pub(super) fn new(at: usize, why: impl Into<String>) -> Self {
        Self { at, why: why.into() }
    }

    pub(super) fn with_line(&self, text: &str) -> String {
        format!("line {}: {}", line_of(text.as_bytes(), self.at), self.why)
    }
}

/// The text of a file in UTF-8, or in UTF-16 with a byte order mark, as PowerShell saves it.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    let limit = MAX_MEBIBYTES << 20;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the file: {error}"))?;
    if bytes.len() as u64 > limit {
        return Err(format!("the file is larger than {MAX_MEBIBYTES} MiB"));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return Err(1) };
        char::decode_utf16(pairs.iter().copied().map(unit)).map(|it| it.or(Err(1))).collect()
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest)
            .map(str::to_owned)
            .map_err(|error| line_of(rest, error.valid_up_to())),
    };
    match text {
        Ok(text) if text.trim().is_empty() => Err("the file is empty".to_owned()),
        Ok(text) => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        Err(line) => Err(format!("line {line}: not text in UTF-8; save the file in that encoding")),
    }
}

/// How the text begins tells the format, since names mislead and pipes have none.
pub(super) fn parse(text: &str, path: &Path) -> Result<Node, ParseError> {
    let mut marks = text.chars().filter(|it| !it.is_whitespace());
    match (marks.next(), marks.next()) {
        (Some('{' | '/'), _) | (Some('['), Some('{' | ']')) => parse_json(text),
        _ if path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")) => {
            parse_toml(text).or_else(|_| parse_json(text))
        }
        _ => parse_toml(text),
    }
}

/// Comments, trailing commas and the like are let pass, as they leave no doubt.
fn parse_json(text: &str) -> Result<Node, ParseError> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    match jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options) {
        Ok(parsed) => parsed.value.map(from_json).ok_or(ParseError::new(0, "the file is empty")),
        Err(error) => Err(malformed("JSON", text, error.range().start, &error.kind().to_string())),
    }
}

fn from_json(json: ast::Value<'_>) -> Node {
    let at = json.start();
    let entry = |property: ast::ObjectProp<'_>| Entry {
        at: property.range.start,
        key: property.name.into_string(),
        node: from_json(property.value),
    };
    let value = match json {
        ast::Value::NumberLit(number) => decimal(number.value),
        ast::Value::StringLit(text) => Value::Text(text.value.into_owned()),
        ast::Value::Array(list) => Value::List(list.elements.into_iter().map(from_json).collect()),
        ast::Value::Object(it) => Value::Table(it.properties.into_iter().map(entry).collect()),
        ast::Value::BooleanLit(_) => Value::Other("true or false"),
        ast::Value::NullKeyword(_) => Value::Other("null"),
    };
    Node { at, value }
}

fn parse_toml(text: &str) -> Result<Node, ParseError> {
    // Text from a web page has no-break spaces. Two plain ones take as many bytes.
    let plain = text.replace('\u{a0}', "  ");
    match DeTable::parse(text).or_else(|_| DeTable::parse(&plain)) {
        Ok(root) => Ok(from_toml(Spanned::new(0..0, DeValue::Table(root.into_inner())))),
        Err(it) => Err(malformed("TOML", text, it.span().unwrap_or(0..0).start, it.message())),
    }
}

fn from_toml(toml: Spanned<DeValue<'_>>) -> Node {
    let at = toml.span().start;
    let value = match toml.into_inner() {
        DeValue::Integer(whole) => i128::from_str_radix(whole.as_str(), whole.radix())
            .map_or(Value::Number(f64::INFINITY), |number| Value::Number(number as f64)),
        DeValue::Float(number) => decimal(number.as_str()),
        DeValue::String(text) => Value::Text(text.into_owned()),
        DeValue::Array(list) => Value::List(list.into_iter().map(from_toml).collect()),
        DeValue::Table(table) => {
            let entries = table.into_iter().map(|(key, value)| Entry {
                at: key.span().start,
                key: key.into_inner().into_owned(),
                node: from_toml(value),
            });
            let mut entries: Vec<_> = entries.collect();
            entries.sort_by_key(|entry| entry.at);
            Value::Table(entries)
        }
        DeValue::Boolean(_) => Value::Other("true or false"),
        DeValue::Datetime(_) => Value::Other("a date"),
    };
    Node { at, value }
}

fn decimal(text: &str) -> Value {
    text.parse().map_or(Value::Other("a number that is not decimal"), Value::Number)
}

/// The commonest slip is a time without its quotes, of which neither parser makes much sense.
fn malformed(format: &str, text: &str, at: usize, why: &str) -> ParseError {
    let is_border = |it: char| "=:,{}[]#\n".contains(it);
    let (before, after) = text.split_at_checked(at).unwrap_or((text, ""));
    let before = before.rsplit(is_border).next().unwrap_or("");
    let word = format!("{before}{}", after.split(is_border).next().unwrap_or(""));
    let word = word.trim();
    match super::units::micros(word) {
        Ok(1..) => ParseError::new(at, format!("a time with a unit needs quotes: \"{word}\"")),
        _ => ParseError::new(at, format!("not valid {format}: {why}")),
    }
}

fn line_of(text: &[u8], at: usize) -> usize {
    1 + text.iter().take(at).filter(|&&byte| byte == b'\n').count()
}
