use serde::ser::{self, Serialize};

use super::{Error, IS_HUMAN_READABLE, next_depth, tag};

pub(crate) fn append<T: Serialize>(value: &T, out: &mut Vec<u8>) -> Result<(), Error> {
    value.serialize(Serializer { out, depth: 0 })
}

struct Serializer<'a> {
    out: &'a mut Vec<u8>,
    depth: u8,
}

/// An open sequence or map.
struct Compound<'a> {
    inside: Serializer<'a>,
    /// Two within a variant, which is a map of one entry.
    ends: usize,
}

impl<'a> Serializer<'a> {
    fn put(&mut self, tag: u8, bytes: &[u8]) -> Result<(), Error> {
        self.out.push(tag);
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn number(&mut self, base: u8, number: u64) -> Result<(), Error> {
        if base == tag::UNSIGNED && number < u64::from(tag::UNSIGNED) {
            return self.put(number as u8, &[]);
        }
        let last = number.max(1).ilog2() as usize / 8;
        self.put(base + last as u8, &number.to_le_bytes()[..=last])
    }

    fn length_prefixed(mut self, tag: u8, bytes: &[u8]) -> Result<(), Error> {
        self.out.push(tag);
        self.number(tag::UNSIGNED, bytes.len() as u64)?;
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn enter(self, tag: u8) -> Result<Serializer<'a>, Error> {
        self.out.push(tag);
        Ok(Serializer { out: self.out, depth: next_depth(self.depth)? })
    }

    fn open(self, tag: u8) -> Result<Compound<'a>, Error> {
        Ok(Compound { inside: self.enter(tag)?, ends: 1 })
    }

    fn open_variant(self, name: &str, tag: u8) -> Result<Compound<'a>, Error> {
        let mut variant = self.open(tag::MAP)?;
        variant.item(name)?;
        Ok(Compound { inside: variant.inside.enter(tag)?, ends: 2 })
    }
}

impl Compound<'_> {
    fn item<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
        item.serialize(Serializer { out: self.inside.out, depth: self.inside.depth })
    }

    fn close(self) -> Result<(), Error> {
        self.inside.out.extend_from_slice(&[tag::END; 2][..self.ends]);
        Ok(())
    }
}

macro_rules! widened {
    ($($method:ident($number:ty) $wide:ident)*) => {$(
        fn $method(self, number: $number) -> Result<(), Error> {
            self.$wide(number.into())
        }
    )*};
}

macro_rules! fixed {
    ($($method:ident($number:ty) $tag:ident)*) => {$(
        fn $method(mut self, number: $number) -> Result<(), Error> {
            self.put(tag::$tag, &number.to_le_bytes())
        }
    )*};
}

impl<'a> ser::Serializer for Serializer<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    widened! {
        serialize_u8(u8) serialize_u64
        serialize_u16(u16) serialize_u64
        serialize_u32(u32) serialize_u64
        serialize_i8(i8) serialize_i64
        serialize_i16(i16) serialize_i64
        serialize_i32(i32) serialize_i64
    }

    fixed! {
        serialize_u128(u128) U128
        serialize_i128(i128) I128
        serialize_f32(f32) F32
        serialize_f64(f64) F64
    }

    fn serialize_u64(mut self, number: u64) -> Result<(), Error> {
        self.number(tag::UNSIGNED, number)
    }

    fn serialize_i64(mut self, number: i64) -> Result<(), Error> {
        match u64::try_from(number) {
            Ok(number) => self.number(tag::UNSIGNED, number),
            Err(_) => self.number(tag::NEGATIVE, !number as u64),
        }
    }

    fn serialize_bool(mut self, is_true: bool) -> Result<(), Error> {
        self.put(if is_true { tag::TRUE } else { tag::FALSE }, &[])
    }

    fn serialize_char(mut self, character: char) -> Result<(), Error> {
        self.out.push(tag::CHAR);
        self.number(tag::UNSIGNED, character.into())
    }

    fn serialize_str(self, text: &str) -> Result<(), Error> {
        self.length_prefixed(tag::TEXT, text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.length_prefixed(tag::BYTES, bytes)
    }

    fn serialize_none(mut self) -> Result<(), Error> {
        self.put(tag::NONE, &[])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(self.enter(tag::SOME)?)
    }

    fn serialize_unit(mut self) -> Result<(), Error> {
        self.put(tag::UNIT, &[])
    }

    fn serialize_unit_struct(self, _: &str) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, name: &str) -> Result<(), Error> {
        self.serialize_str(name)
    }

    fn serialize_newtype_struct<T>(self, _: &str, value: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(
        self,
        _: &str,
        _: u32,
        name: &str,
        value: &T,
    ) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        let mut variant = self.open(tag::MAP)?;
        variant.item(name)?;
        variant.item(value)?;
        variant.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(tag::SEQUENCE)
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>, Error> {
        self.open(tag::SEQUENCE)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.open(tag::SEQUENCE)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        name: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.open_variant(name, tag::SEQUENCE)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(tag::MAP)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.open(tag::MAP)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        name: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.open_variant(name, tag::MAP)
    }

    fn is_human_readable(&self) -> bool {
        IS_HUMAN_READABLE
    }
}

/// Each method writes its arguments in turn.
macro_rules! compounds {
    ($($kind:ident { $($method:ident($($name:ident)?))* })*) => {$(
        impl ser::$kind for Compound<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                $(self.item($name)?;)?
                self.item(value)
            })*

            fn end(self) -> Result<(), Error> {
                self.close()
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}
