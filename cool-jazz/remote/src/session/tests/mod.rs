//! The format, and what each end makes of a peer that breaks it.

mod fixture;
mod format;
mod limits;
mod peers;

use fastrand::Rng;

use crate::frame::{Attempt, Calls, Credit, Frame, Limits, Reason, WireConstraint};

const UNCONSTRAINED: WireConstraint<'_> =
    WireConstraint { priority: None, remaining: None, cost: 0, is_barrier: false, label: None };

fn bytes_of(frames: &[Frame<'_>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frames.iter().for_each(|frame| frame.write(&mut bytes));
    bytes
}

/// Any frame. Its numbers are mostly small, so that frames refer to each other, or else extreme.
fn any_frame(random: &mut Rng) -> Frame<'static> {
    let mut number = || match random.u8(..12) {
        0 => u64::MAX,
        1 => i64::MAX as u64,
        2 => 1 << 63,
        _ => random.u64(..3),
    };
    let [a, b, c, d] = [(); 4].map(|()| number());
    let bytes =
        random.choice([&b"\x07"[..], b"\x9c\x07\x00\x9e", b"\xc1", b"", &[0x9c; 9000]]).unwrap();
    let reason = Reason { code: a as u8, text: "why\n" };
    let constraint = WireConstraint {
        priority: random.bool().then_some(c as i32),
        remaining: random.bool().then_some(d as i64),
        cost: d,
        is_barrier: random.bool(),
        label: random.bool().then_some("é"),
    };
    let calls = Calls { first: b >> 1, count: c as u8 % 65 };
    let credit = Credit { messages: b as u32, dropped: c as u32, bytes: d };
    match random.u8(..23) {
        0 => Frame::Proof {
            mac: [7; 32],
            limits: Limits { message: a as u32, memory: b },
            attempt: Attempt { link: [8; 16], number: c },
        },
        1 => Frame::Goodbye { reason: random.bool().then_some(reason) },
        2 => Frame::Ping { mark: a },
        3 => Frame::Read { bytes: a as u32 },
        4..7 => Frame::Open { channel: a, name: "echo", type_name: "Echo" },
        7 => Frame::Opened { channel: a },
        8 => Frame::Refused { channel: a, reason },
        9 => Frame::Close { channel: a },
        10 => Frame::Closed { channel: a },
        11 => Frame::Credit { channel: a, credit },
        12 => Frame::Part { id: a, bytes },
        13 => Frame::Answer { call: a, bytes },
        14 => Frame::Unanswered { call: a, reason: random.bool().then_some(reason) },
        15 => Frame::Pong { mark: a },
        16 => Frame::Undecodable { channel: a, reason },
        17 => Frame::Blocked { channel: a, constraint },
        _ => Frame::Message { channel: a, calls, constraint, bytes },
    }
}
