//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use crate::error::{Error, Result};

const GROUP_AND_OTHERS: u32 = 0o077;

#[derive(Default)]
pub(super) struct Passfile {
    text: String,
}

impl Passfile {
    pub fn read(path: &Path) -> Result<Self> {
        let unreadable = |error| Error::invalid(format!("cannot read the password file {}: {error}", path.display()));
        if fs::metadata(path).map_err(unreadable)?.permissions().mode() & GROUP_AND_OTHERS != 0 {
            let advice = format!("others have access to the password file {}: run chmod 600 on it", path.display());
            return Err(Error::invalid(advice));
        }
        Ok(Self { text: fs::read_to_string(path).map_err(unreadable)? })
    }

    /// The password on the first line that matches the host, port, database and user.
    pub fn password(&self, wanted: [&str; 4]) -> Option<String> {
        self.text.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
            let mut fields = fields(line).into_iter();
            let matches =
                wanted.iter().all(|wanted| fields.next().is_some_and(|field| field == "*" || field == *wanted));
            fields.next().filter(|_| matches)
        })
    }
}

/// Splits at colons. A backslash takes the character after it as it is.
fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
