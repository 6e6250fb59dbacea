//! The parser must not panic, and must take only what the writer would have written.
#![no_main]

#[allow(dead_code)]
#[path = "../src/wire/frame.rs"]
mod frame;

use frame::{Frame, HEADER, MAX_BODY};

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
    // Few inputs have the right checksum, so each is also taken as a body.
    if let Ok(frame) = Frame::parse_body(input) {
        let bytes = written(frame);
        assert_eq!(bytes[HEADER..], *input);
        assert_eq!(Frame::parse(&bytes), Ok(Some((frame, bytes.len()))));
        assert_eq!(Frame::parse(&bytes[..bytes.len() - 1]), Ok(None));
    }
});
