//! Ids, and the options that trim. Bad arguments are found in the order in which Redis finds them.

use locokv_resp::{Arguments, parse_integer};
use locokv_types::streams::{Id, NewId, Threshold, Trim};

use crate::arguments::{integer, word};
use crate::refusal::Refusal;

/// The options of XTRIM, or those of XADD and its id.
#[derive(Default)]
pub(super) struct AddOptions {
    pub trim: Option<Trim>,
    pub must_exist: bool,
    pub id: Option<NewId>,
    /// The place of the first argument that is left.
    pub end: usize,
}

impl AddOptions {
    pub fn parse(arguments: Arguments<'_>, is_add: bool) -> Result<Self, Refusal> {
        let (mut options, mut rest) = (Self::default(), arguments.from(2).peekable());
        let (mut threshold, mut limit, mut is_approximate) = (None, None, false);
        while let Some(option) = rest.next().filter(|_| options.id.is_none()) {
            match (&word(option)[..], rest.len()) {
                (b"maxlen" | b"minid", 1..) if threshold.is_some() => {
                    return Err(misused(
                        "MAXLEN and MINID options at the same time are not compatible",
                    ));
                }
                (name @ (b"maxlen" | b"minid"), left @ 1..) => {
                    let sign = rest.next_if(|&sign| left > 1 && matches!(sign, b"~" | b"="));
                    let given = rest.next().expect("one is left");
                    is_approximate = sign == Some(b"~");
                    threshold = Some(match name {
                        b"maxlen" => Threshold::MaxLen(not_negative(given, "MAXLEN")?),
                        _ => Threshold::MinId(exact_id(given)?),
                    });
                }
                (b"limit", 1..) => {
                    limit = Some(not_negative(rest.next().expect("one is left"), "LIMIT")?)
                }
                (b"nomkstream", _) if is_add => options.must_exist = true,
                _ if is_add => options.id = Some(NewId::parse(option).ok_or_else(invalid_id)?),
                _ => return Err(Refusal::Syntax),
            }
            options.end = arguments.len() - rest.len();
        }
        if threshold.is_none() && limit.is_some_and(|limit| limit > 0) {
            return Err(misused("LIMIT cannot be used without specifying a trimming strategy"));
        } else if threshold.is_none() && !is_add {
            return Err(misused("XTRIM must be called with a trimming strategy"));
        } else if limit.is_some() && !is_approximate {
            return Err(misused("LIMIT cannot be used without the special ~ option"));
        }
        let limit = is_approximate.then(|| limit.map_or(Trim::DEFAULT_LIMIT, all_if_zero));
        Ok(Self { trim: threshold.map(|threshold| Trim { threshold, limit }), ..options })
    }
}

pub(super) fn exact_id(text: &[u8]) -> Result<Id, Refusal> {
    Id::parse(text, 0).ok_or_else(invalid_id)
}

/// An id, or `-` or `+` for the least or the greatest.
pub(super) fn id_or_extreme(text: &[u8], default_sequence: u64) -> Result<Id, Refusal> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => Id::parse(text, default_sequence).ok_or_else(invalid_id),
    }
}

/// The first id of an interval. One behind `(` is left out.
pub(super) fn start_id(text: &[u8]) -> Result<Id, Refusal> {
    let Some(excluded) = text.strip_prefix(b"(") else { return id_or_extreme(text, 0) };
    exact_id(excluded)?.next().ok_or_else(|| Refusal::other("invalid start ID for the interval"))
}

/// The last id of an interval. One behind `(` is left out.
pub(super) fn end_id(text: &[u8]) -> Result<Id, Refusal> {
    let Some(excluded) = text.strip_prefix(b"(") else { return id_or_extreme(text, u64::MAX) };
    let excluded = Id::parse(excluded, u64::MAX).ok_or_else(invalid_id)?;
    excluded.previous().ok_or_else(|| Refusal::other("invalid end ID for the interval"))
}

/// An integer. A negative one counts as zero.
pub(super) fn clamped(text: &[u8]) -> Result<u64, Refusal> {
    Ok(integer(text)?.max(0) as u64)
}

/// An integer. Anything else is refused in these words.
pub(super) fn integer_or(text: &[u8], problem: &str) -> Result<i64, Refusal> {
    parse_integer(text).ok_or_else(|| Refusal::other(problem))
}

pub(super) fn all_if_zero(count: u64) -> u64 {
    if count == 0 { u64::MAX } else { count }
}

fn not_negative(text: &[u8], option: &str) -> Result<u64, Refusal> {
    let count = u64::try_from(integer(text)?);
    count.map_err(|_| Refusal::other(format_args!("The {option} argument must be >= 0.")))
}

fn invalid_id() -> Refusal {
    Refusal::other("Invalid stream ID specified as stream command argument")
}

fn misused(problem: &str) -> Refusal {
    Refusal::other(format_args!("syntax error, {problem}"))
}
