//! Drawing random members, which hashes, sets and sorted sets do alike.

use locokv_resp::{Arguments, Reply};
use locokv_types::Result;
use rand::Rng;
use rand::rngs::ThreadRng;

use super::bounds::check_room;
use super::gathered::Gathered;
use crate::arguments::integer;
use crate::dispatch::Outcome;
use crate::refusal::Refusal;
use crate::session::Session;

/// The most members that are drawn with repeats. No value's size bounds that work, so this must.
const MAX_DRAWS: u64 = 10_000_000;

pub(crate) type Visit<'v, V> = &'v mut dyn FnMut(&[u8], V) -> Result<()>;

/// A collection to draw from. A member's value is read only if it is `wanted`.
pub(crate) trait Population {
    type Value: Default;

    fn size(&self) -> u64;
    fn each(&self, is_wanted: bool, visit: Visit<'_, Self::Value>) -> Result<()>;
    fn any(
        &self,
        random: &mut ThreadRng,
        is_wanted: bool,
        visit: Visit<'_, Self::Value>,
    ) -> Result<()>;

    fn reply_value(_value: &Self::Value, _reply: &mut Reply<'_>) {}

    /// The memory that a value holds besides itself.
    fn held_bytes(_value: &Self::Value) -> usize {
        0
    }
}

/// The whole command, whose option for values has the given name.
pub(crate) fn reply_random<P: Population>(
    arguments: Arguments<'_>,
    option: Option<&str>,
    open: impl FnOnce() -> Result<P>,
    reply: &mut Reply<'_>,
    session: &Session,
) -> Outcome {
    if option.is_none() && arguments.len() > 3 {
        return Err(Refusal::Syntax);
    }
    let (count, with_values) =
        (arguments.from(2).next().map(parse_count).transpose()?, arguments.len() > 3);
    let is_option =
        |given: &[u8]| option.is_some_and(|name| given.eq_ignore_ascii_case(name.as_bytes()));
    if arguments.len() > 4 || !arguments.from(3).all(is_option) {
        return Err(Refusal::Syntax);
    } else if with_values && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(Refusal::other("value is out of range"));
    }
    let (population, random) = (open()?, &mut rand::rng());
    let size = population.size();
    let len = match count {
        None if size == 0 => {
            reply.null();
            return Ok(());
        }
        None => {
            return Ok(population.any(random, false, &mut |member, _| {
                reply.bulk(member);
                Ok(())
            })?);
        }
        Some(count @ ..0) if size > 0 => count.unsigned_abs(),
        Some(count) => size.min(count.unsigned_abs()),
    };
    let repeats = count.is_some_and(|count| count < 0);
    if repeats && len > MAX_DRAWS {
        return Err(Refusal::other(format_args!(
            "value is out of range: at most {MAX_DRAWS} members are drawn at once"
        )));
    }
    if with_values {
        reply.pairs(len as usize)
    } else {
        reply.array(len as usize)
    }
    let mut write = |member: &[u8], value: &P::Value| {
        with_values.then(|| reply.pair());
        reply.bulk(member);
        with_values.then(|| P::reply_value(value, reply));
        check_room(reply)
    };
    if repeats && 3 * len <= size {
        (0..len).try_for_each(|_| {
            population.any(random, with_values, &mut |member, value| write(member, &value))
        })?;
    } else if repeats {
        let all = gather_all(&population, with_values, session)?;
        (0..len)
            .map(|_| all.get(random.random_range(0..all.len())))
            .try_for_each(|(member, value)| write(member, value))?;
    } else if len == size {
        population.each(with_values, &mut |member, value| write(member, &value))?;
    } else {
        draw_distinct(&population, len, with_values, session)?
            .iter()
            .try_for_each(|(member, value)| write(member, value))?;
    }
    Ok(())
}

/// Draws `count` different members, which the population must have.
pub(crate) fn draw_distinct<'s, P: Population>(
    population: &P,
    count: u64,
    with_values: bool,
    session: &'s Session,
) -> Result<Gathered<'s, P::Value>> {
    let (mut drawn, random, mut left) =
        (Gathered::new(session), &mut rand::rng(), population.size());
    if 3 * count > population.size() {
        // Each is taken with the chance that leaves all choices equally likely.
        population.each(with_values, &mut |member, value| {
            let is_taken = random.random_range(0..left) < count - drawn.len() as u64;
            left -= 1;
            if is_taken {
                drawn.hold(P::held_bytes(&value)).and_then(|()| drawn.push(member, value))
            } else {
                Ok(())
            }
        })?;
    }
    while (drawn.len() as u64) < count {
        population.any(random, with_values, &mut |member, value| {
            drawn.hold(P::held_bytes(&value))?;
            drawn.add_once(member, value).map(drop)
        })?;
    }
    Ok(drawn)
}

fn gather_all<'s, P: Population>(
    population: &P,
    with_values: bool,
    session: &'s Session,
) -> Result<Gathered<'s, P::Value>> {
    let mut all = Gathered::new(session);
    population.each(with_values, &mut |member, value| {
        all.hold(P::held_bytes(&value)).and_then(|()| all.push(member, value))
    })?;
    Ok(all)
}

fn parse_count(text: &[u8]) -> std::result::Result<i64, Refusal> {
    Some(integer(text)?).filter(|&count| count != i64::MIN).ok_or_else(|| {
        Refusal::other(format_args!(
            "value is out of range, value must between {} and {}",
            -i64::MAX,
            i64::MAX
        ))
    })
}
