//! An entry's fields as bytes. Most entries of a stream have the same names, so its root keeps those of
//! one, the master names, and a payload that has just these holds only its values.
//!
//! ```text
//! with the master names:  | each value: item |
//! with others:            | 0xe7 | each name and its value: items |
//!
//! an item:  a short string:    | length: below 0x80 | bytes |
//!           a small integer:   | 0x80 + number: below 0xe6 |
//!           a long string:     | 0xe6 | length: varint | bytes |
//!           an integer:        | 0xe7 + count of bytes | number, little-endian |
//!           a negative one:    | 0xef + count of bytes | its complement, little-endian |
//! ```
//!
//! No item is longer than in a listpack, and no payload has a first byte that an element must escape.

use locokv_resp::parse_integer;

use crate::storage::element::Bytes;
use crate::storage::varint;

const SMALL_INTEGER: u8 = 0x80;
const LONG_STRING: u8 = 0xe6;
const OWN_NAMES: u8 = 0xe7;
const INTEGER: u8 = 0xe8;
const NEGATIVE: u8 = 0xf0;
/// Every write copies the root, so longer names do not go there.
const MAX_MASTER_BYTES: usize = 512;

/// An entry's names and values, by turns.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    /// `None` if the names are among the `items`.
    names: Option<&'a [u8]>,
    items: &'a [u8],
}

impl<'a> Fields<'a> {
    #[inline]
    pub(super) fn new(master_names: &'a [u8], payload: &'a [u8]) -> Self {
        match payload {
            [OWN_NAMES, items @ ..] => Self { names: None, items },
            items => Self { names: Some(master_names), items },
        }
    }

    /// How many names and values there are, together.
    #[inline]
    pub fn count(self) -> usize {
        items(self.items).count() << usize::from(self.names.is_some())
    }

    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(&[u8])) {
        let mut names = items(self.names.unwrap_or_default());
        for item in items(self.items) {
            names.next().into_iter().chain([item]).for_each(|item| visit(&item.text()));
        }
    }
}

/// The master names that suit an entry's names and values. There are none if they would be long.
pub(super) fn master_names<'f>(fields: impl Iterator<Item = &'f [u8]>) -> Vec<u8> {
    let mut names = Vec::new();
    for name in fields.step_by(2) {
        if names.len() + name.len() > MAX_MASTER_BYTES {
            return Vec::new();
        }
        push_item(&mut names, name);
    }
    names
}

pub(super) fn build<'f>(
    master_names: &[u8],
    fields: impl Iterator<Item = &'f [u8]> + Clone,
) -> Vec<u8> {
    let mut payload = Vec::with_capacity(fields.clone().map(|text| text.len() + 2).sum());
    let (mut masters, mut names) = (items(master_names), fields.clone().step_by(2));
    if names.all(|name| masters.next() == Some(Item::new(name))) && masters.next().is_none() {
        fields.skip(1).step_by(2).for_each(|value| push_item(&mut payload, value));
    } else {
        payload.push(OWN_NAMES);
        fields.for_each(|text| push_item(&mut payload, text));
    }
    payload
}

#[derive(PartialEq)]
enum Item<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    #[inline]
    fn new(text: &'a [u8]) -> Self {
        parse_integer(text).map_or(Self::Text(text), Self::Integer)
    }

    #[inline]
    fn text(self) -> Bytes<'a> {
        match self {
            Self::Text(text) => Bytes::Any(text.into()),
            Self::Integer(number) => {
                let (mut digits, mut text) = (itoa::Buffer::new(), [0; _]);
                let digits = digits.format(number).as_bytes();
                text[..digits.len()].copy_from_slice(digits);
                Bytes::Short(text, digits.len() as u8)
            }
        }
    }
}

fn push_item(out: &mut Vec<u8>, text: &[u8]) {
    match Item::new(text) {
        Item::Text(text) if text.len() < SMALL_INTEGER.into() => varint::push_bytes(out, text),
        Item::Text(text) => {
            out.push(LONG_STRING);
            varint::push_bytes(out, text);
        }
        Item::Integer(number) if (0..i64::from(LONG_STRING - SMALL_INTEGER)).contains(&number) => {
            out.push(SMALL_INTEGER + number as u8)
        }
        Item::Integer(number) => {
            let (first, bits) = if number < 0 { (NEGATIVE, !number) } else { (INTEGER, number) };
            let last = bits.max(1).ilog2() / 8;
            out.push(first + last as u8);
            out.extend_from_slice(&bits.to_le_bytes()[..=last as usize]);
        }
    }
}

#[inline]
fn items(mut bytes: &[u8]) -> impl Iterator<Item = Item<'_>> {
    let number = |bytes: &mut &[u8], last: u8| {
        let digits = bytes.split_off(..=usize::from(last)).expect("a whole number");
        digits.iter().rfold(0, |number, &digit| number << 8 | i64::from(digit))
    };
    std::iter::from_fn(move || {
        Some(match *bytes.split_off_first()? {
            len @ ..SMALL_INTEGER => Item::Text(bytes.split_off(..usize::from(len))?),
            first @ SMALL_INTEGER..LONG_STRING => Item::Integer((first - SMALL_INTEGER).into()),
            LONG_STRING => Item::Text(varint::take_bytes(&mut bytes)),
            OWN_NAMES => unreachable!("no item starts so"),
            first @ INTEGER..NEGATIVE => Item::Integer(number(&mut bytes, first - INTEGER)),
            first @ NEGATIVE.. => Item::Integer(!number(&mut bytes, first - NEGATIVE)),
        })
    })
}
