//! `--exclude` and `--include`: which names below a folder or a prefix a command takes.

use std::{fs, io, path::Path};

use clap::{Arg, ArgAction, ArgMatches, Command};
use globset::{GlobBuilder, GlobMatcher};

use super::folder_marks::Listed;

/// Every file system of the ext family has this folder, and only root can read it.
const LOST_AND_FOUND: &str = "lost+found";

/// Of the rules that match a name or a folder above it, the last counts. The name of a folder ends in a slash.
pub struct Filter {
    rules: Vec<Rule>,
}

#[derive(Clone)]
struct Rule {
    includes: bool,
    glob: GlobMatcher,
    is_for_folders_only: bool,
}

impl Rule {
    fn parse(pattern: &str, includes: bool) -> Result<Self, String> {
        let mut classes = pattern.split('[').skip(1).filter_map(|rest| rest.split(']').next());
        if !classes.all(str::is_ascii) {
            return Err("[…] takes only ASCII characters: write others as alternatives, like {ä,a}".into());
        }
        let path = pattern.trim_end_matches('/');
        let from_the_top = path.strip_prefix("./").or(path.strip_prefix('/'));
        let glob = match from_the_top.unwrap_or(path) {
            "" | "." => return Err("give a pattern like '*.tmp' or cache/".into()),
            _ if !path.contains('/') => format!("**/{path}"),
            path => path.into(),
        };
        let glob = GlobBuilder::new(&glob).literal_separator(true).build().map_err(|error| error.kind().to_string())?;
        Ok(Self { includes, glob: glob.compile_matcher(), is_for_folders_only: pattern.ends_with('/') })
    }

    fn matches(&self, name: &str) -> bool {
        let file = Some(name).filter(|name| !name.ends_with('/') && !self.is_for_folders_only);
        folders_of(name).chain(file).any(|path| self.glob.is_match(path))
    }
}

/// The paths of the folders that lead to a name, and its own if it is a folder.
fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(end, _)| &name[..end])
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    fn takes(&self, name: &str) -> bool {
        self.takes_either([name; 2])
    }

    /// A list that begins with `--include` takes nothing else.
    fn takes_either(&self, names: [&str; 2]) -> bool {
        match self.rules.iter().rfind(|rule| names.iter().any(|name| rule.matches(name))) {
            Some(rule) => rule.includes,
            None => self.rules.first().is_none_or(|first| !first.includes),
        }
    }

    /// As `takes`, for a name that has its place below this local folder.
    pub fn takes_below(&self, root: &Path, name: &str) -> bool {
        self.takes(name) && !is_in_closed_lost_and_found(root, name)
    }

    /// As `takes_below`. A rule may match a folder's mark by its own name too.
    pub fn takes_listed(&self, root: &Path, listed: &Listed) -> bool {
        self.takes_either([&listed.name, &listed.own_name]) && !is_in_closed_lost_and_found(root, &listed.name)
    }

    /// Whether nothing in a local folder can be taken, so that it need not be read.
    pub fn prunes(&self, root: &Path, folder: &str) -> bool {
        let mut after_the_last_include = self.rules.iter().rev().take_while(|rule| !rule.includes);
        after_the_last_include.any(|rule| rule.matches(folder)) || is_in_closed_lost_and_found(root, folder)
    }
}

fn is_in_closed_lost_and_found(root: &Path, name: &str) -> bool {
    let is_closed =
        |folder| fs::read_dir(root.join(folder)).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
    folders_of(name).filter(|folder| folder.rsplit('/').next() == Some(LOST_AND_FOUND)).any(is_closed)
}

// By hand, as a derived parser would lose the order between the two flags.
impl clap::Args for Filter {
    fn augment_args(command: Command) -> Command {
        let flag = |name, includes| {
            let parse = move |pattern: &str| Rule::parse(pattern, includes);
            Arg::new(name).long(name).value_name("PATTERN").action(ArgAction::Append).value_parser(parse)
        };
        command
            .arg(flag("exclude", false).help("Leave out the files and folders that match, like '*.tmp' or cache/"))
            .arg(
                flag("include", true)
                    .help("Take what matches; if this comes first, nothing else. The last match counts"),
            )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Filter {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given =
            |flag| matches.indices_of(flag).into_iter().flatten().zip(matches.get_many(flag).into_iter().flatten());
        let mut rules: Vec<(usize, &Rule)> = given("exclude").chain(given("include")).collect();
        rules.sort_by_key(|&(position, _)| position);
        Ok(Self { rules: rules.into_iter().map(|(_, rule)| rule.clone()).collect() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|filter| *self = filter)
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    fn filter(flags: &str) -> Result<Filter, clap::Error> {
        let command = Filter::augment_args(Command::new("sync").no_binary_name(true));
        Filter::from_arg_matches(&command.try_get_matches_from(flags.split(' '))?)
    }

    #[test]
    fn the_last_rule_that_matches_a_name_or_its_folders_counts() {
        const NAMES: [&str; 6] = ["a.jpg", "tmp", "d/", "d/b.jpg", "d/tmp/c.jpg", "d/tmp/e"];
        let cases = [
            ("--exclude *.jpg", "tmp d/ d/tmp/e"),
            ("--exclude /*.jpg", "tmp d/ d/b.jpg d/tmp/c.jpg d/tmp/e"),
            ("--exclude tmp", "a.jpg d/ d/b.jpg"),
            ("--exclude tmp/", "a.jpg tmp d/ d/b.jpg"),
            ("--exclude ./d/*", "a.jpg tmp d/"),
            ("--exclude d/**/*.jpg", "a.jpg tmp d/ d/tmp/e"),
            ("--include *.jpg", "a.jpg d/b.jpg d/tmp/c.jpg"),
            ("--exclude * --include *.jpg", "a.jpg d/b.jpg d/tmp/c.jpg"),
            ("--include *.jpg --exclude tmp/", "a.jpg d/b.jpg"),
            ("--exclude d --include tmp/ --exclude e", "a.jpg tmp d/tmp/c.jpg"),
        ];
        for (flags, taken) in cases {
            let filter = filter(flags).unwrap();
            assert_eq!(Vec::from_iter(NAMES.into_iter().filter(|name| filter.takes(name))).join(" "), taken, "{flags}");
        }
    }

    #[test]
    fn a_folder_goes_unread_only_if_nothing_in_it_can_be_taken() {
        let cases = ["--exclude d", "--include *.jpg --exclude d/", "--exclude d --include *.jpg", "--include *.jpg"];
        assert_eq!(cases.map(|flags| filter(flags).unwrap().prunes(Path::new("."), "d/")), [true, true, false, false]);
    }

    #[test]
    fn a_pattern_that_names_nothing_is_refused() {
        for flags in ["--exclude=", "--exclude=/", "--include=./", "--include=[a", "--exclude=M[äa]rz"] {
            assert!(filter(flags).is_err(), "{flags}");
        }
    }
}
