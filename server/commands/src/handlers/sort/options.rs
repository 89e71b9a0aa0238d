//! The options of SORT, and the patterns of BY and GET.

use std::ops::Range;

use locokv_resp::Arguments;

use crate::arguments::{integer, sort_destination, word};
use crate::refusal::Refusal;

pub(super) struct Options<'a> {
    pub order: Order<'a>,
    pub is_descending: bool,
    pub is_alphabetic: bool,
    pub gets: Vec<Pattern<'a>>,
    pub destination: Option<&'a [u8]>,
    offset: i64,
    count: i64,
}

#[derive(Clone, Copy)]
pub(super) enum Order<'a> {
    AsStored,
    By(Pattern<'a>),
}

/// What stands for an element.
#[derive(Clone, Copy)]
pub(super) enum Pattern<'a> {
    Element,
    /// It has no star.
    Nothing,
    /// The string, or the field of the hash, at the key that has the element between two texts.
    Lookup {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

pub(crate) fn stores(arguments: Arguments<'_>) -> bool {
    !sort_destination(arguments).is_empty()
}

impl<'a> Options<'a> {
    pub fn parse(arguments: Arguments<'a>, may_store: bool) -> Result<Self, Refusal> {
        let mut options = Self {
            order: Order::By(Pattern::Element),
            is_descending: false,
            is_alphabetic: false,
            gets: Vec::new(),
            destination: None,
            offset: 0,
            count: -1,
        };
        let mut rest = arguments.from(2);
        while let Some(option) = rest.next() {
            let (left, mut operand) = (rest.len(), || rest.next().expect("so many are left"));
            match (&word(option)[..], left) {
                (b"asc", _) => options.is_descending = false,
                (b"desc", _) => options.is_descending = true,
                (b"alpha", _) => options.is_alphabetic = true,
                (b"limit", 2..) => {
                    (options.offset, options.count) = (integer(operand())?, integer(operand())?)
                }
                (b"store", 1..) if may_store => options.destination = Some(operand()),
                (b"get", 1..) => options.gets.push(Pattern::parse(operand())),
                (b"by", 1..) => {
                    options.order = match (Pattern::parse(operand()), options.order) {
                        (pattern @ Pattern::Lookup { .. }, Order::By(_)) => Order::By(pattern),
                        _ => Order::AsStored,
                    }
                }
                _ => return Err(Refusal::Syntax),
            }
        }
        Ok(options)
    }

    /// The ranks among `len` that LIMIT leaves.
    pub fn limit(&self, len: u64) -> Range<u64> {
        let start = (self.offset.max(0) as u64).min(len);
        start..u64::try_from(self.count).map_or(len, |count| (start + count).min(len))
    }
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|&byte| byte == b'*') else {
            return if text == b"#" { Self::Element } else { Self::Nothing };
        };
        let (before, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len())
        {
            Some(arrow) => {
                Self::Lookup { before, after: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            None => Self::Lookup { before, after: rest, field: None },
        }
    }
}
