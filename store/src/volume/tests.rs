use std::{fs::File, os::unix::fs::FileExt};

use super::{blocks::BlockReader, chunk::CHUNK_LEN, writer::MAX_VALUES, *};
use crate::{
    failure::ReadFailure,
    record::{Entry, Summary},
    tests::{bytes, copy_dir},
};

struct Written {
    dir: tempfile::TempDir,
    volumes: Volumes,
    name: Name,
    entries: Vec<Found>,
}

/// A volume with an entry of each length, whose bytes are `bytes(its position, length)`.
fn write(lengths: &[usize], entries_a_sync: usize) -> Written {
    let dir = tempfile::tempdir().unwrap();
    let volumes = Volumes::open(dir.path()).unwrap();
    let mut writer = volumes.draft(Name::random(1)).unwrap();
    volumes.publish(&writer).unwrap();
    let mut entries = Vec::new();
    for (position, &len) in lengths.iter().enumerate() {
        let digest = (position as u32).to_be_bytes().to_vec();
        let summary = Some(Summary { digest, len: len as u32, ..Summary::default() });
        writer.append(Entry { summary, ..Entry::default() }, &bytes(position as u64, len)).unwrap();
        if (position + 1) % entries_a_sync == 0 {
            entries.extend(writer.sync().unwrap());
        }
    }
    entries.extend(writer.sync().unwrap());
    Written { dir, volumes, name: writer.name(), entries }
}

impl Written {
    fn read(&self, position: usize, range: std::ops::Range<usize>) -> Result<Vec<u8>, ReadFailure> {
        let record = self.entries[position].record().unwrap();
        let mut out = Vec::new();
        BlockReader::new(self.volumes.file(self.name)).read(&record, range, &mut out).map(|()| out)
    }

    fn scanned_offsets(&self) -> Vec<u64> {
        let mut scanner = Scanner::new(File::open(self.volumes.file(self.name)).unwrap(), self.name, 0);
        std::iter::from_fn(|| scanner.next_entry().unwrap()).map(|found| found.place.offset).collect()
    }

    fn overwrite(&self, offset: u64, bytes: &[u8]) {
        File::options().write(true).open(self.volumes.file(self.name)).unwrap().write_all_at(bytes, offset).unwrap();
    }

    fn check_all(&self, lengths: &[usize]) {
        for (position, &len) in lengths.iter().enumerate() {
            assert!(self.read(position, 0..len).unwrap() == bytes(position as u64, len), "entry {position}");
        }
    }
}

#[test]
fn every_range_of_an_entry_reads_back() {
    let len = 2 * CHUNK_LEN + 700;
    let lengths = [0, 1, 511, 512, 513, CHUNK_LEN, len];
    let written = write(&lengths, 3);
    written.check_all(&lengths);
    let whole = bytes(6, len);
    let borders = [0, 1, 511, 512, 1025, CHUNK_LEN - 1, CHUNK_LEN, CHUNK_LEN + 1, len - 189, len - 188, len - 1, len];
    for start in borders {
        for end in borders.into_iter().filter(|&end| end >= start) {
            assert!(written.read(6, start..end).unwrap() == whole[start..end], "{start}..{end}");
        }
    }
}

#[test]
fn a_volume_is_a_sled_database_that_has_each_byte_once() {
    let lengths = [1_679_360; 12];
    let written = write(&lengths, 2);
    written.check_all(&lengths);
    let stored = lengths.iter().sum::<usize>() as u64;
    let file = fs::read(written.volumes.file(written.name)).unwrap();
    assert!(disk_bytes(file.len() as u64) < stored + stored / 32, "{} bytes hold {stored}", file.len());
    assert_eq!(directory::names(&written.volumes.folder(written.name).join("blobs")).unwrap(), [""; 0]);

    let copy = written.dir.path().join("copy");
    copy_dir(&written.volumes.folder(written.name), &copy);
    let db = sled::Config::new().path(copy).segment_size(8 << 20).open().unwrap();
    let values: Vec<_> = db.iter().values().map(Result::unwrap).filter(|value| !value.is_empty()).collect();
    assert!(values.iter().map(|value| value.len() as u64).sum::<u64>() > stored);
    assert!(values.iter().all(|value| memchr::memmem::find(&file, value).is_some()));
}

/// The worst case for sled's own overhead: the most values, as small as can be, all in the first
/// segment, which later entries then leave far behind.
#[test]
fn sled_moves_nothing_however_small_the_values() {
    let dir = tempfile::tempdir().unwrap();
    let volumes = Volumes::open(dir.path()).unwrap();
    let mut writer = volumes.draft(Name::random(1)).unwrap();
    volumes.publish(&writer).unwrap();
    let mut values = 0;
    while !writer.is_full(u64::MAX) {
        writer.append(Entry::default(), &[]).unwrap();
        writer.insert_value().unwrap();
        values += 1;
    }
    assert_eq!(values, MAX_VALUES);
    let entries = writer.sync().unwrap();
    let overhead = writer.file_len().unwrap();
    assert!(overhead < 3 << 20, "{overhead} bytes are too near half a segment");

    let file = volumes.file(writer.name());
    let before = fs::read(&file).unwrap();
    let large = Summary { len: 8 << 20, ..Summary::default() };
    for _ in 0..4 {
        writer.append(Entry { summary: Some(large.clone()), ..Entry::default() }, &vec![7; 8 << 20]).unwrap();
        writer.sync().unwrap();
    }
    assert_eq!(entries.len(), usize::from(MAX_VALUES));
    assert!(fs::read(&file).unwrap().starts_with(&before));
}

#[test]
fn damage_hides_only_the_entries_whose_heads_it_touches() {
    let lengths = [300, 3 * CHUNK_LEN, 300, 3 * CHUNK_LEN, 300, 300];
    let written = write(&lengths, 4);
    let offsets: Vec<_> = written.entries.iter().map(|found| found.place.offset).collect();
    assert_eq!(written.scanned_offsets(), offsets);

    // The start of sled's segment, a first head, a later head, and a block.
    written.overwrite(0, &[0xff; 20]);
    written.overwrite(offsets[1] + 9, b"x");
    written.overwrite(offsets[3] + written.entries[3].chunks[1] - 2, b"xx");
    written.overwrite(offsets[4] + written.entries[4].chunks[0], b"damage");
    assert_eq!(written.scanned_offsets(), [offsets[0], offsets[2], offsets[4], offsets[5]]);
    assert!(matches!(written.read(4, 0..1), Err(ReadFailure::WrongBytes(_))));
    assert_eq!(written.read(5, 0..300).unwrap(), bytes(5, 300));
}

#[test]
fn a_block_in_the_wrong_place_fails_its_check() {
    let written = write(&[2048, 2048], 2);
    let blocks = |position: usize| written.entries[position].place.offset + written.entries[position].chunks[0];
    let file = fs::read(written.volumes.file(written.name)).unwrap();
    let first_block = &file[blocks(0) as usize..][..516];
    written.overwrite(blocks(0) + 2 * 516, first_block);
    written.overwrite(blocks(1), first_block);
    assert!(matches!(written.read(0, 1024..1025), Err(ReadFailure::WrongBytes(_))));
    assert!(matches!(written.read(1, 0..1), Err(ReadFailure::WrongBytes(_))));
}

#[test]
fn a_list_survives_an_item_that_was_cut_short_or_damaged() {
    let Written { volumes, name, dir: _dir, .. } = write(&[1], 1);
    volumes.extend_list(name, List::Ended, &[1, 2, 3]).unwrap();
    let path = volumes.folder(name).join("ended");
    let mut stored = fs::read(&path).unwrap();
    stored[0] ^= 1;
    fs::write(&path, &stored[..stored.len() - 5]).unwrap();
    volumes.extend_list(name, List::Ended, &[4]).unwrap();
    assert_eq!(volumes.read_list(name, List::Ended).unwrap(), [2, 4].into());
}
