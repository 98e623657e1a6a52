//! Ranges of bytes.

use std::ops::Range;

use s3s::{S3Result, s3_error};

/// One range of a `Range` header. `last` is a byte that is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteRange {
    From { first: u64, last: Option<u64> },
    Suffix { len: u64 },
}

impl ByteRange {
    /// `None` for a header that HTTP says or allows to ignore: one that is malformed, has another unit, or has
    /// several ranges. The whole object is then sent, as S3 does.
    pub fn parse(header: &str) -> Option<Self> {
        let (unit, list) = header.split_once('=')?;
        let mut ranges = list.split(',').map(str::trim).filter(|range| !range.is_empty());
        let only = ranges.next().filter(|_| ranges.next().is_none() && unit.trim().eq_ignore_ascii_case("bytes"))?;
        match only.split_once('-')? {
            ("", len) => Some(Self::Suffix { len: number(len)? }),
            (first, "") => Some(Self::From { first: number(first)?, last: None }),
            (first, last) => {
                let first = number(first)?;
                Some(Self::From { first, last: Some(number(last).filter(|&last| last >= first)?) })
            }
        }
    }

    /// The bytes of an object that this asks for, unless it has none of them.
    pub fn within(self, size: u64) -> Option<Range<u64>> {
        let span = match self {
            Self::From { first, last } => first..last.map_or(size, |last| last.saturating_add(1).min(size)),
            Self::Suffix { len } => size.saturating_sub(len)..size,
        };
        Some(span).filter(|span| !span.is_empty())
    }
}

/// The bytes that an `x-amz-copy-source-range` names. It is never ignored or cut short, as the part would be wrong.
pub fn of_copy(header: &str, size: u64) -> S3Result<Range<u64>> {
    match ByteRange::parse(header) {
        Some(ByteRange::From { first, last: Some(last) }) if last < size => Ok(first..last + 1),
        Some(ByteRange::From { last: Some(_), .. }) => {
            Err(s3_error!(InvalidRange, "x-amz-copy-source-range does not lie in the source, which has {size} bytes"))
        }
        _ => Err(s3_error!(InvalidArgument, "x-amz-copy-source-range must be bytes=FIRST-LAST, counted from 0")),
    }
}

/// A number that is too large to hold is beyond every object's end all the same.
fn number(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_served_ignored_or_unsatisfiable() {
        let of_ten_bytes = |header| ByteRange::parse(header).map(|range| range.within(10));
        for (header, span) in [
            ("bytes=2-4", 2..5),
            ("Bytes= 8-,", 8..10),
            ("bytes=-3", 7..10),
            ("bytes=-30", 0..10),
            ("bytes=1-99999999999999999999999", 1..10),
        ] {
            assert_eq!(of_ten_bytes(header), Some(Some(span)), "{header}");
        }
        for ignored in
            ["bytes=0-1,4-5", "bytes=5-2", "bytes=-", "bytes=a-b", "bytes=+1-2", "items=0-1", "0-1", "bytes="]
        {
            assert_eq!(of_ten_bytes(ignored), None, "{ignored}");
        }
        for unsatisfiable in ["bytes=10-", "bytes=10-12", "bytes=-0"] {
            assert_eq!(of_ten_bytes(unsatisfiable), Some(None), "{unsatisfiable}");
        }
    }
}
