//! A value arrives as it was sent, or not at all.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::{Ipv4Addr, SocketAddrV6};

use cool_jazz::{Flow, Reply};
use cool_jazz_remote::ErrorKind;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_bytes::ByteBuf;

use crate::support::*;

trait Value: Serialize + DeserializeOwned + Clone + Debug + Send + 'static {}

impl<T: Serialize + DeserializeOwned + Clone + Debug + Send + 'static> Value for T {}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Echo<T: Value>(T, #[serde(with = "cool_jazz_remote::reply")] Reply<T>);

/// Sends each value in a message, and gives what comes back in the answer.
async fn echo<T: Value>(pair: &Pair, values: &[T]) -> cool_jazz::Result<Vec<T>> {
    let thread =
        current_runtime().thread("echo").spawn_fn((), async |_, Echo::<T>(value, reply), _| {
            reply.send(value);
            Ok(Flow::Continue)
        })?;
    let (port, mut answers) = (pair.export_and_import("echo", thread.port()).await?, Vec::new());
    for value in values {
        answers.push(port.call(|reply| Echo(value.clone(), reply)).await?);
    }
    Ok(answers)
}

fn check<T: Value>(values: &[T]) -> TestResult {
    simulate(async {
        assert_eq!(
            format!("{:?}", echo(&Pair::new().await?, values).await?),
            format!("{values:?}")
        );
        Ok(())
    })
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Unit;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Shape {
    Unit,
    Newtype(Option<()>),
    Tuple(u8, Option<Unit>),
    Struct { inner: Option<Option<u8>> },
    EmptyTuple(),
    EmptyStruct {},
}

fn shapes() -> Vec<Shape> {
    vec![
        Shape::Unit,
        Shape::Newtype(Some(())),
        Shape::Tuple(200, Some(Unit)),
        Shape::Struct { inner: Some(None) },
        Shape::EmptyTuple(),
        Shape::EmptyStruct {},
    ]
}

#[test]
fn options_keep_every_level() -> TestResult {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);

    check(&[None, Some(None), Some(Some(None)), Some(Some(Some(0_u8)))])?;
    check(&[None, Some(())])?;
    check(&[None, Some(Unit)])?;
    check(&[Chain(None), Chain(Some(Box::new(Chain(Some(Box::new(Chain(None)))))))])?;
    check(&shapes())
}

#[test]
fn numbers_keep_every_bit() -> TestResult {
    let edges = || (0..128).flat_map(|bit| [1_u128 << bit, (1 << bit) - 1, !0 << bit, !(1 << bit)]);
    let all = |it: u128| (it, it as i128, it as u64, it as i64, it as u32, it as i16, it as i8);
    check(&edges().map(all).collect::<Vec<_>>())?;
    check(&['\0', 'é', char::MAX])?;
    simulate(async {
        let floats = |it: u128| (f32::from_bits(it as u32), f64::from_bits(it as u64));
        let bits =
            |it: &[(f32, f64)]| Vec::from_iter(it.iter().map(|(a, b)| (a.to_bits(), b.to_bits())));
        let sent: Vec<_> = edges().map(floats).collect();
        assert_eq!(bits(&echo(&Pair::new().await?, &sent).await?), bits(&sent));
        Ok(())
    })
}

#[test]
fn maps_take_any_key() -> TestResult {
    check(&[BTreeMap::from([(None, 1), (Some(None), 2), (Some(Some(())), 3)])])?;
    check(&[BTreeMap::from([((-1, ByteBuf::from([255])), ()), ((0, ByteBuf::new()), ())])])?;
    check(&[BTreeMap::from_iter(shapes().into_iter().zip(0..))])
}

#[test]
fn an_address_keeps_its_scope() -> TestResult {
    check(&["[fe80::1%3]:80".parse::<SocketAddrV6>()?])
}

#[test]
fn values_survive_the_attributes_that_make_serde_buffer_them() -> TestResult {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Inner {
        nested: Option<Option<u8>>,
        address: Ipv4Addr,
        shape: Shape,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        skipped: Option<()>,
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        inner: Inner,
        #[serde(flatten)]
        rest: BTreeMap<String, Option<()>>,
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Unit(()),
        Text(String),
        Letter(char),
        Optional(Option<()>),
        Inner(Inner),
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "tag")]
    enum Internal {
        Unit,
        Inner(Inner),
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "tag", content = "content")]
    enum Adjacent {
        Unit,
        Inner(Option<Inner>),
    }

    for (shape, skipped) in shapes().into_iter().take(4).zip([None, Some(())].repeat(2)) {
        let inner = Inner { nested: Some(None), address: Ipv4Addr::LOCALHOST, shape, skipped };
        check(&[Flat { inner: inner.clone(), rest: [("more".into(), Some(()))].into() }])?;
        check(&[Untagged::Inner(inner.clone())])?;
        check(&[Internal::Unit, Internal::Inner(inner.clone())])?;
        check(&[Adjacent::Unit, Adjacent::Inner(None), Adjacent::Inner(Some(inner))])?;
    }
    check(&[Untagged::Unit(()), Untagged::Optional(None), Untagged::Optional(Some(()))])?;
    check(&[Untagged::Text("a".into()), Untagged::Letter('a')])
}

#[test]
fn a_value_that_serde_cannot_buffer_fails_and_does_not_change() -> TestResult {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Wide(i128),
        Narrow(u8),
        Bytes(ByteBuf),
    }
    simulate(async {
        let pair = Pair::new().await?;
        assert!(echo(&pair, &[Untagged::Wide(1)]).await.is_err());
        assert_error(pair.link.last_error(), ErrorKind::Type, "i128");
        Ok(())
    })
}

#[test]
fn a_type_may_change_between_peers_as_long_as_no_value_does() -> TestResult {
    mod old {
        #[derive(serde::Serialize)]
        pub(super) struct Frame {
            pub(super) removed: Vec<Option<super::Shape>>,
            pub(super) width: u64,
            pub(super) gain: f64,
            pub(super) bytes: serde_bytes::ByteBuf,
            pub(super) required: Option<u8>,
            pub(super) present: Option<u8>,
        }
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Frame {
        gain: f32,
        width: Option<u16>,
        bytes: Vec<u8>,
        required: u8,
        #[serde(deserialize_with = "some")]
        present: Option<u8>,
        #[serde(default)]
        added: bool,
    }
    fn some<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u8>, D::Error> {
        u8::deserialize(from).map(Some)
    }

    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::<Frame>::of(current_runtime().thread("log"), ms(0))?;
        pair.server.export("log", port)?;
        let port = pair.link.import("log").await?;
        for (width, gain) in [(1 << 16, 0.5), (7, 0.1), (7, 0.5)] {
            let removed = shapes().into_iter().map(Some).collect();
            let (bytes, required, present) = (ByteBuf::from([9]), Some(1), Some(2));
            port.send(old::Frame { removed, width, gain, bytes, required, present }).await?;
        }
        assert_eq!(pair.link.close().await, 2);
        let (width, bytes, present) = (Some(7), vec![9], Some(2));
        let kept = Frame { gain: 0.5, width, bytes, required: 1, present, added: false };
        assert_eq!(log.take(1).await, [kept]);
        Ok(())
    })
}
