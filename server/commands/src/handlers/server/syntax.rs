//! The table's descriptions of arguments, taken apart for COMMAND DOCS.
//!
//! A word in capitals is given as it stands, and any other stands for a value. `[ ]` is optional,
//! `|` parts alternatives, and `...` repeats what it follows or the brackets that it ends.

use locokv_resp::Reply;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Argument {
    name: String,
    kind: &'static str,
    token: Option<String>,
    is_optional: bool,
    is_repeated: bool,
    parts: Vec<Argument>,
}

pub(super) fn parse(syntax: &str) -> Vec<Argument> {
    let spaced = syntax.replace('[', "[ ").replace(']', " ]");
    sequence(&mut spaced.split_whitespace(), false).0
}

/// The arguments up to the end of one alternative, and the word that has ended it.
fn sequence<'a>(
    words: &mut impl Iterator<Item = &'a str>,
    is_bracketed: bool,
) -> (Vec<Argument>, &'a str) {
    let mut arguments = Vec::<Argument>::new();
    while let Some(word) = words.next() {
        let name = word.to_lowercase();
        match word {
            "|" | "]" => return (arguments, word),
            "..." if is_bracketed => return (arguments, words.next().map_or("", |_| word)),
            "..." => arguments.last_mut().expect("it follows an argument").is_repeated = true,
            "[" => arguments.push(brackets(words)),
            _ if name != word => arguments.push(Argument {
                name,
                kind: "pure-token",
                token: Some(word.into()),
                ..Argument::default()
            }),
            _ => {
                let token = arguments
                    .pop_if(|last| last.kind == "pure-token" && !last.is_optional)
                    .and_then(|last| last.token);
                let kind = if word.contains("key") && word != "numkeys" { "key" } else { "string" };
                arguments.push(Argument { name, kind, token, ..Argument::default() });
            }
        }
    }
    (arguments, "")
}

fn brackets<'a>(words: &mut impl Iterator<Item = &'a str>) -> Argument {
    let mut alternatives = Vec::new();
    loop {
        let (arguments, end) = sequence(words, true);
        alternatives.push(joined(arguments, "block"));
        if end != "|" {
            return Argument {
                is_optional: true,
                is_repeated: end == "...",
                ..joined(alternatives, "oneof")
            };
        }
    }
}

fn joined(mut parts: Vec<Argument>, kind: &'static str) -> Argument {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let name = parts.iter().map(|part| part.name.as_str()).collect::<Vec<_>>().join("_");
    Argument { name, kind, parts, ..Argument::default() }
}

pub(super) fn describe(arguments: &[Argument], reply: &mut Reply<'_>) {
    reply.array(arguments.len());
    for Argument { name, kind, token, is_optional, is_repeated, parts } in arguments {
        let flags: Vec<_> = [is_optional.then_some("optional"), is_repeated.then_some("multiple")]
            .into_iter()
            .flatten()
            .collect();
        reply.map(
            2 + usize::from(token.is_some())
                + usize::from(!flags.is_empty())
                + usize::from(!parts.is_empty()),
        );
        let fields = [("name", name.as_str()), ("type", kind)]
            .into_iter()
            .chain(token.as_deref().map(|token| ("token", token)));
        fields.flat_map(|(field, value)| [field, value]).for_each(|text| reply.bulk(text));
        if !flags.is_empty() {
            reply.bulk("flags");
            reply.set(flags.len());
            flags.into_iter().for_each(|flag| reply.status(flag));
        }
        if !parts.is_empty() {
            reply.bulk("arguments");
            describe(parts, reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_alternatives_tokens_and_repeats_are_told_apart() {
        let [key, choice, pairs] = &parse("key ... [NX | EX seconds] [field value ...]")[..] else {
            panic!("three arguments")
        };
        assert_eq!((key.kind, key.is_repeated, key.is_optional), ("key", true, false));
        let tokens: Vec<_> =
            choice.parts.iter().map(|part| (part.kind, part.token.as_deref())).collect();
        assert_eq!(
            (choice.kind, &tokens[..]),
            ("oneof", &[("pure-token", Some("NX")), ("string", Some("EX"))][..])
        );
        assert_eq!(
            (pairs.kind, pairs.is_repeated, pairs.is_optional, pairs.parts.len()),
            ("block", true, true, 2)
        );
    }
}
