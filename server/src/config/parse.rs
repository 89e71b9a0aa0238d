//! Reading the file's text, with the environment's settings on top.

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::environment::Variable;
use super::file::File;
use super::keys::with_suggestion;

/// Whether `text` is nothing but comments and blank lines.
pub(super) fn is_empty(text: &str) -> bool {
    DeTable::parse(text).is_ok_and(|table| table.get_ref().is_empty())
}

/// An error starts with the line or the variable at fault. It never quotes that, which may hold
/// the secret.
pub(super) fn parse(text: &str, variables: &[Variable]) -> Result<File, String> {
    // Each variable's document is padded to start after the one before, so a place tells its source.
    let (mut documents, mut end) = (Vec::new(), text.len());
    for variable in variables {
        end = documents.push_mut(" ".repeat(end + 1) + &variable.document).len();
    }
    let explain = |error: toml::de::Error| {
        let start = error.span().map_or(0, |span| span.start);
        let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
        let source =
            documents.iter().position(|document| (text.len() + 1..document.len()).contains(&start));
        let source = source.map_or(format!("line {line}"), |place| variables[place].name.clone());
        let message = with_suggestion(error.message().trim()).replace(char::is_control, " ");
        format!("{source}: {}", without_type_name(message))
    };
    let mut file = DeTable::parse(text).map_err(explain)?;
    for document in &documents {
        overlay(file.get_mut(), DeTable::parse(document).map_err(explain)?.into_inner());
    }
    File::deserialize(toml::Deserializer::from(file)).map_err(explain)
}

fn without_type_name(message: String) -> String {
    let range = match message.rsplit_once("expected ") {
        Some((start, "u8")) => Some((start, u8::MAX.into())),
        Some((start, "u32")) => Some((start, u32::MAX.into())),
        Some((start, "u64" | "usize")) => Some((start, i64::MAX)),
        _ => None,
    };
    range.map_or(message.clone(), |(start, most)| {
        format!("{start}expected a whole number from 0 to {most}")
    })
}

fn overlay<'a>(base: &mut DeTable<'a>, top: DeTable<'a>) {
    for (name, value) in top {
        let (key, span) = (name.get_ref().to_string(), value.span());
        match (base.get_mut(&*key).map(Spanned::get_mut), value.into_inner()) {
            (Some(DeValue::Table(base)), DeValue::Table(top)) => overlay(base, top),
            (_, value) => {
                // A secret also replaces the file that would have held it, and the other way round.
                base.remove(
                    &*key.strip_suffix("_file").map_or(format!("{key}_file"), String::from),
                );
                base.insert(name, Spanned::new(span, value));
            }
        }
    }
}
