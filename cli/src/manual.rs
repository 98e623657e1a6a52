//! `regrow manual`: the reference of all commands, made from their definitions.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use clap::Command;

use crate::output;

const TEXT_WIDTH: usize = 110;
const INTRODUCTION: &str = "\
# Commands

This page lists every command of the `regrow` program. `regrow manual` prints it, and `regrow COMMAND --help` prints one
part of it. `s3://BUCKET/KEY` is accepted wherever `BUCKET/KEY` is. The options of every command are listed once, under
`regrow` itself. [Configuration](configuration.md) has the settings that can also come from a file or the environment.";

#[derive(clap::Args)]
pub struct Args {
    /// Write a man page for each command into this folder, and print nothing
    #[arg(long, value_name = "DIR")]
    man: Option<PathBuf>,
}

pub fn run(args: Args, program: Command) -> Result<()> {
    let program = program.disable_help_subcommand(true);
    let Some(folder) = args.man else { return output::line(markdown(program.term_width(TEXT_WIDTH))) };
    let written = fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(program, &folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}

fn markdown(mut program: Command) -> String {
    program.build();
    let mut sections = vec![INTRODUCTION.to_owned()];
    add_sections(program, &mut sections);
    sections.join("\n\n")
}

fn add_sections(mut command: Command, sections: &mut Vec<String>) {
    let name = command.get_bin_name().unwrap_or(command.get_name()).to_owned();
    let help = command.render_help().to_string();
    let lines: Vec<_> = help.trim_end().lines().map(str::trim_end).collect();
    sections.push(format!("## {name}\n\n```text\n{}\n```", lines.join("\n")));
    for subcommand in command.get_subcommands().cloned() {
        let hide_if_shared =
            |arg: clap::Arg| if arg.is_global_set() || arg.get_id() == "help" { arg.hide(true) } else { arg };
        add_sections(subcommand.term_width(TEXT_WIDTH).mut_args(hide_if_shared), sections);
    }
}
