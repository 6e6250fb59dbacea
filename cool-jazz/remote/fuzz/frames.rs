//! Neither parser may panic. That of frames must take only what the writer would have written, and
//! a value that was read must be written without change.
#![no_main]

#[path = "../src/encoding/mod.rs"]
mod encoding;
#[allow(dead_code)]
#[path = "../src/frame.rs"]
mod frame;

use frame::{Frame, HEADER, MAX_BODY};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Value {
    A,
    B(Option<Option<Box<Value>>>),
    C(i64, u128, char),
    D { text: String, list: Vec<Value> },
}

fn written(frame: Frame<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.write(&mut bytes);
    bytes
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match Frame::parse(input) {
        Ok(Some((frame, size))) => assert_eq!(written(frame), input[..size]),
        Ok(None) => assert!(input.len() < HEADER + MAX_BODY, "it waits for more than a frame"),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
    let _ = encoding::from_slice::<(IgnoredAny, f32, f64)>(input);
    // The reader allows a `Some` to be left out, so what it took may be too deep to write.
    let mut bytes = Vec::new();
    if let Ok(value) = encoding::from_slice::<Value>(input)
        && encoding::append(&value, &mut bytes).is_ok()
    {
        assert_eq!(encoding::from_slice(&bytes), Ok(value));
    }
    // Few inputs have the right checksum, so each is also taken as a body.
    if let Ok(frame) = Frame::parse_body(input) {
        let bytes = written(frame);
        assert_eq!(bytes[HEADER..], *input);
        assert_eq!(Frame::parse(&bytes), Ok(Some((frame, bytes.len()))));
        assert_eq!(Frame::parse(&bytes[..bytes.len() - 1]), Ok(None));
    }
});
