//! The arguments of LMPOP and ZMPOP.

use locokv_resp::Arguments;

use crate::arguments::at_least;
use crate::refusal::Refusal;

pub(crate) struct MultiPop {
    /// Whether it takes from the second of the two ends that it has names for.
    pub is_from_end: bool,
    pub count: u64,
}

impl MultiPop {
    pub fn parse(arguments: Arguments<'_>, ends: [&str; 2]) -> Result<Self, Refusal> {
        let keys = at_least(1, &arguments[1], "numkeys should be greater than 0")?;
        let mut rest = arguments.from(2).skip(keys as usize);
        let named =
            |given: &[u8]| ends.iter().position(|end| given.eq_ignore_ascii_case(end.as_bytes()));
        let (is_from_end, mut count) =
            (rest.next().and_then(named).ok_or(Refusal::Syntax)? == 1, None);
        while let Some(option) = rest.next() {
            let given =
                rest.next().filter(|_| count.is_none() && option.eq_ignore_ascii_case(b"count"));
            count =
                Some(at_least(1, given.ok_or(Refusal::Syntax)?, "count should be greater than 0")?);
        }
        Ok(Self { is_from_end, count: count.unwrap_or(1) })
    }
}
