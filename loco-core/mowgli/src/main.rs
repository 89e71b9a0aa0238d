//! The `mowgli` program.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use mowgli::program::Claim;

const MAX_FILE_BYTES: u64 = 1 << 20;
const NOTES: &str = "Examples:
  mowgli loco-core/mowgli/litmus
  mowgli --witness drawings my.litmus && dot -Tsvg -O drawings/*.dot

The exit status is 1 if a file states a wrong verdict, and 2 if one cannot be checked.";

/// Lists the outcomes that the LOCO paper's memory model allows each litmus program.
#[derive(Parser)]
#[command(version, after_help = NOTES)]
struct Arguments {
    /// Programs, or folders to search for *.litmus
    #[arg(required = true, value_name = "FILE_OR_FOLDER")]
    paths: Vec<PathBuf>,
    /// Draw, as Graphviz files in this folder, an execution that shows or refutes each verdict
    #[arg(long, value_name = "FOLDER")]
    witness: Option<PathBuf>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let mut status = 0;
    let mut report_error = |path: &Path, problem: Box<dyn Error>| {
        eprintln!("mowgli: {}: {problem}", path.display());
        status = 2;
    };
    let mut wrong = false;
    for path in &arguments.paths {
        match programs_in(path) {
            Ok(files) if files.is_empty() => report_error(path, "it holds no *.litmus file".into()),
            Ok(files) => {
                files.iter().for_each(|file| match check(file, arguments.witness.as_deref()) {
                    Ok(holds) => wrong |= !holds,
                    Err(problem) => report_error(file, problem),
                })
            }
            Err(problem) => report_error(path, problem.into()),
        }
    }
    ExitCode::from(status.max(wrong.into()))
}

fn programs_in(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_dir()
            || entry.path().extension().is_some_and(|extension| extension == "litmus")
        {
            files.extend(programs_in(&entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}

/// The text of a file, with each line ended by a line feed. Only comments may hold anything but
/// ASCII, so what cannot be decoded is replaced, and the first character shows UTF-16's byte order.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        Some(String::from_utf16_lossy(&Vec::from_iter(units.iter().copied().map(unit))))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into(),
    };
    (!text.contains('\0')).then(|| text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Prints a program's outcomes, and gives whether its verdicts hold.
fn check(path: &Path, drawings: Option<&Path>) -> Result<bool, Box<dyn Error>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err("it is larger than 1 MiB, and far too large to check".into());
    }
    let text = decode(&bytes).ok_or("it is neither UTF-8 nor UTF-16 text. Save it as UTF-8")?;
    let program = mowgli::parse(&text)?;
    let outcomes = mowgli::outcomes(&program)?;
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "{}: {} outcome{}",
        path.display(),
        outcomes.len(),
        if outcomes.len() == 1 { "" } else { "s" }
    )?;
    outcomes.keys().try_for_each(|outcome| writeln!(out, "    {}", program.show(outcome)))?;
    let mut all_hold = true;
    for verdict in &program.verdicts {
        let holds = verdict.holds(outcomes.keys());
        all_hold &= holds;
        writeln!(out, "  {} {}", if holds { "ok:" } else { "WRONG:" }, verdict.text)?;
        let refutes_always = verdict.claim == Claim::Always && !holds;
        let witness =
            outcomes.iter().find(|(outcome, _)| verdict.matches(outcome) != refutes_always);
        if let Some((folder, (_, witness))) = drawings.zip(witness) {
            let file = folder.join(format!(
                "{}-line{}.dot",
                path.file_stem().unwrap_or_default().display(),
                verdict.line
            ));
            let written =
                fs::create_dir_all(folder).and_then(|()| fs::write(&file, witness.to_string()));
            written.map_err(|cause| format!("cannot write {}: {cause}", file.display()))?;
            writeln!(out, "    drawn in {}", file.display())?;
        }
    }
    Ok(all_hold)
}
