use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, IntoDeserializer, Visitor};

use super::{Error, IS_HUMAN_READABLE, error, next_depth, tag};

pub(crate) fn from_slice<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<T, Error> {
    let mut deserializer = Deserializer { rest: bytes, depth: 0 };
    let value = T::deserialize(&mut deserializer)?;
    if deserializer.rest.is_empty() { Ok(value) } else { Err(error("more follows the value")) }
}

struct Deserializer<'de> {
    rest: &'de [u8],
    depth: u8,
}

impl<'de> Deserializer<'de> {
    fn take(&mut self, count: usize) -> Result<&'de [u8], Error> {
        self.rest.split_off(..count).ok_or_else(|| error("it is cut short"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        Ok(self.take(N)?.try_into().expect("so many were taken"))
    }

    fn is_at(&self, tag: u8) -> bool {
        self.rest.first() == Some(&tag)
    }

    /// Takes `tag` if it is next.
    fn skip(&mut self, tag: u8) -> bool {
        self.is_at(tag) && self.rest.split_off_first().is_some()
    }

    /// For a type that is no option, and so takes `Some(x)` as `x`.
    fn unwrapped(&mut self) -> &mut Self {
        while self.skip(tag::SOME) {}
        self
    }

    /// The bytes that follow the `tag` of a number.
    fn magnitude(&mut self, tag: u8) -> Result<u64, Error> {
        let bytes = self.take(usize::from(tag % 8) + 1)?;
        Ok(bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn unsigned(&mut self) -> Result<u64, Error> {
        match self.array()? {
            [tag @ ..tag::UNSIGNED] => Ok(tag.into()),
            [tag @ tag::UNSIGNED..tag::NEGATIVE] => self.magnitude(tag),
            _ => Err(error("a number is missing")),
        }
    }

    fn length_prefixed(&mut self) -> Result<&'de [u8], Error> {
        let count = self.unsigned()?;
        self.take(count as usize)
    }

    fn text(&mut self) -> Result<&'de str, Error> {
        str::from_utf8(self.length_prefixed()?).map_err(error)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        self.depth = next_depth(self.depth)?;
        let value = read(self);
        self.depth -= 1;
        value
    }

    fn compound<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let value = self.nested(read)?;
        if self.skip(tag::END) { Ok(value) } else { Err(error("it has too many items")) }
    }

    fn item<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        if self.is_at(tag::END) { Ok(None) } else { seed.deserialize(self).map(Some) }
    }

    /// Apart from the recursion, whose frames it would enlarge.
    fn scalar<V: Visitor<'de>>(&mut self, tag: u8, visitor: V) -> Result<V::Value, Error> {
        match tag {
            ..tag::UNSIGNED => visitor.visit_u64(tag.into()),
            tag::UNSIGNED..tag::NEGATIVE => visitor.visit_u64(self.magnitude(tag)?),
            tag::NEGATIVE..tag::U128 => {
                visitor.visit_i64(!i64::try_from(self.magnitude(tag)?).map_err(error)?)
            }
            tag::U128 => visitor.visit_u128(u128::from_le_bytes(self.array()?)),
            tag::I128 => visitor.visit_i128(i128::from_le_bytes(self.array()?)),
            tag::F32 => visitor.visit_f32(f32::from_le_bytes(self.array()?)),
            tag::F64 => visitor.visit_f64(f64::from_le_bytes(self.array()?)),
            tag::FALSE | tag::TRUE => visitor.visit_bool(tag == tag::TRUE),
            tag::UNIT => visitor.visit_unit(),
            tag::NONE => visitor.visit_none(),
            tag::CHAR => {
                let code = u32::try_from(self.unsigned()?).map_err(error)?;
                visitor.visit_char(code.try_into().map_err(error)?)
            }
            tag::TEXT => visitor.visit_borrowed_str(self.text()?),
            tag::BYTES => visitor.visit_borrowed_bytes(self.length_prefixed()?),
            _ => Err(error(format_args!("no value starts with {tag:#x}"))),
        }
    }

    /// Serde would round the next number to fit a float that has so many `digits`.
    fn check_exact(&self, digits: u32) -> Result<(), Error> {
        let mut ahead = Deserializer { ..*self };
        let is_exact = if ahead.skip(tag::F64) {
            let number = f64::from_le_bytes(ahead.array()?);
            digits == f64::MANTISSA_DIGITS || number.is_nan() || f64::from(number as f32) == number
        } else {
            ahead.is_at(tag::F32) || i128::deserialize(&mut ahead)?.unsigned_abs() <= 1 << digits
        };
        if is_exact { Ok(()) } else { Err(error("a number would have to be rounded")) }
    }
}

/// These take whatever comes, and leave it to the visitor to object.
macro_rules! forward_to_any {
    ($($method:ident($($ignored:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $ignored,)* visitor: V) -> Result<V::Value, Error> {
            self.unwrapped().deserialize_any(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Deserializer<'de> {
    type Error = Error;

    forward_to_any! {
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_bool() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_unit() deserialize_unit_struct(&str)
        deserialize_tuple_struct(&str, usize) deserialize_map() deserialize_struct(&str, &[&str])
        deserialize_identifier() deserialize_ignored_any()
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.array()? {
            [tag::SOME] => self.nested(|inside| visitor.visit_some(inside)),
            [tag::SEQUENCE] => self.compound(|items| visitor.visit_seq(items)),
            [tag::MAP] => self.compound(|entries| visitor.visit_map(entries)),
            [tag] => self.scalar(tag, visitor),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unwrapped().check_exact(f32::MANTISSA_DIGITS)?;
        self.deserialize_any(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unwrapped().check_exact(f64::MANTISSA_DIGITS)?;
        self.deserialize_any(visitor)
    }

    /// It takes a bare `x` as `Some(x)`, so that a field can become optional.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.skip(tag::NONE) {
            return visitor.visit_none();
        }
        self.skip(tag::SOME);
        self.nested(|inside| visitor.visit_some(inside))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    /// It takes bytes too, so that one end can use `serde_bytes` before the other.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.unwrapped().skip(tag::BYTES) {
            true => SeqDeserializer::new(self.length_prefixed()?.iter().copied())
                .deserialize_any(visitor),
            false => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if self.unwrapped().skip(tag::TEXT) {
            visitor.visit_enum(self.text()?.into_deserializer())
        } else if self.skip(tag::MAP) {
            self.compound(|entry| visitor.visit_enum(MapAccessDeserializer::new(entry)))
        } else {
            self.deserialize_any(visitor)
        }
    }

    fn is_human_readable(&self) -> bool {
        IS_HUMAN_READABLE
    }
}

impl<'de> de::SeqAccess<'de> for Deserializer<'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.item(seed)
    }
}

impl<'de> de::MapAccess<'de> for Deserializer<'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.item(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }
}
