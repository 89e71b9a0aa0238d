//! Commands that combine sorted sets, and sets with them.

use locokv_types::scores;

use super::results::{Form, sort, store};
use crate::arguments::{at_least, integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{Aggregate, Operation, Source, combine, count_shared};
use crate::refusal::Refusal;

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq)]
enum Output {
    Listed,
    Stored,
    Counted,
}

pub(crate) fn zunion(call: Call<'_, '_>) -> Outcome {
    run(call, "zunion", Operation::Union, Output::Listed)
}

pub(crate) fn zinter(call: Call<'_, '_>) -> Outcome {
    run(call, "zinter", Operation::Intersection, Output::Listed)
}

pub(crate) fn zdiff(call: Call<'_, '_>) -> Outcome {
    run(call, "zdiff", Operation::Difference, Output::Listed)
}

pub(crate) fn zunionstore(call: Call<'_, '_>) -> Outcome {
    run(call, "zunionstore", Operation::Union, Output::Stored)
}

pub(crate) fn zinterstore(call: Call<'_, '_>) -> Outcome {
    run(call, "zinterstore", Operation::Intersection, Output::Stored)
}

pub(crate) fn zdiffstore(call: Call<'_, '_>) -> Outcome {
    run(call, "zdiffstore", Operation::Difference, Output::Stored)
}

pub(crate) fn zintercard(call: Call<'_, '_>) -> Outcome {
    run(call, "zintercard", Operation::Intersection, Output::Counted)
}

fn run(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    command: &'static str,
    operation: Operation,
    output: Output,
) -> Outcome {
    let destinations = usize::from(output == Output::Stored);
    let count = integer(&arguments[1 + destinations])?;
    if count < 1 {
        return Err(Refusal::other(format_args!(
            "at least 1 input key is needed for '{command}' command"
        )));
    } else if count as usize != entries.len() - destinations {
        return Err(Refusal::Syntax);
    }
    let sources =
        entries.iter().skip(destinations).map(|entry| Source::open(entry, true, session.sizes()));
    let mut sources = sources.collect::<Result<Vec<_>, _>>()?;
    let (mut aggregate, mut form, mut limit) = (Aggregate::Sum, Form::Alone, 0);
    let has_scores = operation != Operation::Difference && output != Output::Counted;
    let mut options = arguments.from(2 + entries.len());
    while let Some(option) = options.next() {
        let (left, mut next) = (options.len(), || options.next().expect("there are enough"));
        match &word(option)[..] {
            b"weights" if has_scores && left >= sources.len() => {
                for source in &mut sources {
                    source.weight = scores::parse(next())
                        .ok_or_else(|| Refusal::other("weight value is not a float"))?;
                }
            }
            b"aggregate" if has_scores && left > 0 => {
                aggregate = match &word(next())[..] {
                    b"sum" => Aggregate::Sum,
                    b"min" => Aggregate::Min,
                    b"max" => Aggregate::Max,
                    _ => return Err(Refusal::Syntax),
                }
            }
            b"withscores" if output == Output::Listed => form = Form::Scored,
            b"limit" if output == Output::Counted && left > 0 => {
                limit = at_least(0, next(), "LIMIT can't be negative")?
            }
            _ => return Err(Refusal::Syntax),
        }
    }
    if output == Output::Counted {
        reply.count(count_shared(sources, limit)? as usize);
        return Ok(());
    }
    let mut result = combine(operation, sources, aggregate, session)?;
    if output == Output::Stored {
        session.emit_stored(Events::SORTED_SET, command, 0);
        reply.count(result.len());
        return Ok(store(&mut entries[0], result, session.sizes())?);
    }
    sort(&mut result);
    form.start(result.len(), &mut reply);
    Ok(result.iter().try_for_each(|(member, &score)| form.write(member, score, &mut reply))?)
}
