use super::*;

const TUNING: Tuning = Tuning { block_len: 32 << 10, cache_bytes: 4 << 20 };

fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

fn store(tree: &Tree, keys: std::ops::Range<u32>, value: Option<&[u8]>) {
    tree.write(keys.map(|number| (key(number), value.map(<[u8]>::to_vec))).collect());
    tree.seal();
    tree.flush().unwrap();
}

fn contents(dir: &Path) -> io::Result<Vec<(Slice, Slice)>> {
    Tree::open(dir, TUNING)?.ok_or(io::ErrorKind::NotFound)?.range(..).collect()
}

#[test]
fn what_was_sealed_and_flushed_is_all_that_the_next_opening_finds() {
    let dir = tempfile::tempdir().unwrap();
    assert!(Tree::open(dir.path(), TUNING).unwrap().is_none());
    let tree = Tree::create(dir.path(), TUNING).unwrap();
    store(&tree, 0..10, Some(b"first"));
    tree.write([(key(3), None)].into());
    tree.flush().unwrap();
    assert_eq!(tree.get(&key(3)).unwrap(), None);
    drop(tree);

    let tree = Tree::open(dir.path(), TUNING).unwrap().unwrap();
    assert_eq!(tree.get(&key(3)).unwrap().unwrap(), b"first");
    store(&tree, 3..4, Some(b"second"));
    tree.compact().unwrap();
    assert_eq!(tree.get(&key(3)).unwrap().unwrap(), b"second");
    discard(dir.path()).unwrap();
    assert!(Tree::open(dir.path(), TUNING).unwrap().is_none());
}

#[test]
fn flushes_without_compactions_keep_the_tables_few_and_deletions_give_their_space_back() {
    let dir = tempfile::tempdir().unwrap();
    let tree = Tree::create(dir.path(), TUNING).unwrap();
    for round in 0..300 {
        store(&tree, 0..if round == 0 { 2000 } else { 10 }, Some(&[7; 100]));
        assert!(tree.footprint().files <= MAX_RUNS as u64 + 1);
    }
    store(&tree, 1..3000, None);
    assert!(tree.needs_compaction());
    tree.compact().unwrap();
    assert!(!tree.needs_compaction() && tree.footprint().bytes < 4096, "{:?}", tree.footprint());
    assert_eq!(directory::names(&dir.path().join("tables")).unwrap().len(), 1);
    assert_eq!(contents(dir.path()).unwrap().len(), 1);
}

#[test]
fn no_flipped_bit_gives_a_wrong_answer() {
    let dir = tempfile::tempdir().unwrap();
    let tree = Tree::create(dir.path(), TUNING).unwrap();
    store(&tree, 0..20, Some(b"old"));
    store(&tree, 10..30, Some(b"new"));
    drop(tree);
    let intact = contents(dir.path()).unwrap();
    let folders = [dir.path().to_owned(), dir.path().join("tables")];
    let files = folders.iter().flat_map(|folder| folder.read_dir().unwrap()).map(|entry| entry.unwrap().path());
    let mut errors = 0;
    for file in files.filter(|file| file.is_file()).collect::<Vec<_>>() {
        let bytes = fs::read(&file).unwrap();
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1 << (at % 8);
            fs::write(&file, flipped).unwrap();
            match contents(dir.path()) {
                Ok(found) => assert_eq!(found, intact, "byte {at} of {}", file.display()),
                Err(_) => errors += 1,
            }
        }
        fs::write(&file, bytes).unwrap();
    }
    assert!(errors > 500, "{errors}");
}

#[test]
fn a_view_shows_no_later_change_through_flushes_and_compactions() {
    let dir = tempfile::tempdir().unwrap();
    let tree = Tree::create(dir.path(), TUNING).unwrap();
    let set_all =
        |value: Option<u8>| tree.write((0..=255).map(|key| (vec![key], value.map(|byte| vec![byte]))).collect());
    let mut views = Vec::new();
    for round in 0..20 {
        set_all(Some(round));
        views.push(tree.view());
        set_all(None);
        tree.seal();
        tree.flush().unwrap();
        tree.compact().unwrap();
    }
    for (round, view) in views.into_iter().enumerate() {
        let values: Vec<u8> = view.map(|entry| entry.unwrap().1[0]).collect();
        assert_eq!(values, [round as u8; 256]);
    }
    assert_eq!(tree.range(..).count(), 0);
}
