//! The jobs of ISA-L, which is loaded at run time.

use std::ffi::c_int;

use libloading::Library;
use regrow_codec::Kernel;

use crate::{Buffer, Job, Operation, Setup, slices, slices_mut};

pub struct Isal {
    cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    invert_matrix: unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int,
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode_data: unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8),
    _library: Library,
}

impl Isal {
    /// Beside an AVX2 kernel it runs its own for AVX2, and otherwise the best that it has for this processor.
    pub fn load(kernel: Kernel) -> Result<&'static Self, libloading::Error> {
        let is_avx2 = matches!(kernel, Kernel::Avx2 | Kernel::Avx2Gfni);
        // SAFETY: the library has no harmful initialiser, and the types are those of erasure_code.h.
        unsafe {
            let library = Library::new("libisal.so.2")?;
            Ok(Box::leak(Box::new(Self {
                cauchy_matrix: *library.get("gf_gen_cauchy1_matrix")?,
                invert_matrix: *library.get("gf_invert_matrix")?,
                init_tables: *library.get("ec_init_tables")?,
                encode_data: *library.get(if is_avx2 { "ec_encode_data_avx2" } else { "ec_encode_data" })?,
                _library: library,
            })))
        }
    }

    /// Multiplication by `matrix`, which has k columns.
    fn multiplier(&'static self, k: usize, matrix: &[u8]) -> impl Fn(&[&[u8]], &mut [&mut [u8]]) + Clone + use<> {
        let rows = matrix.len() / k;
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: the tables take 32 bytes for each entry.
        unsafe { (self.init_tables)(k as c_int, rows as c_int, matrix.as_ptr(), tables.as_mut_ptr()) };
        move |inputs, outputs| {
            let len = inputs[0].len();
            let sources: Vec<_> = inputs[..k].iter().map(|input| input[..len].as_ptr()).collect();
            let targets: Vec<_> = outputs[..rows].iter_mut().map(|output| output[..len].as_mut_ptr()).collect();
            let [len, k, rows] = [len, k, rows].map(|value| value as c_int);
            // SAFETY: there are k sources and `rows` targets of `len` bytes, as the tables expect.
            unsafe { (self.encode_data)(len, k, rows, tables.as_ptr(), sources.as_ptr(), targets.as_ptr()) };
        }
    }

    pub fn jobs(&'static self, setup: Setup, n: usize, k: usize) -> Vec<Job> {
        let mut matrix = vec![0; n * k];
        let mut inverse = vec![0; k * k];
        // SAFETY: the matrix is n × k, so its last k rows and the inverse are k × k.
        unsafe {
            (self.cauchy_matrix)(matrix.as_mut_ptr(), n as c_int, k as c_int);
            let mut last_rows = matrix[(n - k) * k..].to_vec();
            assert_eq!((self.invert_matrix)(last_rows.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int), 0);
        }
        let len = setup.part_len(k);
        let lost = k.min(n - k);
        let encode = self.multiplier(k, &matrix[k * k..]);
        let regenerate = self.multiplier(k, &inverse[..k]);
        let decode = self.multiplier(k, &inverse[..lost * k]);
        let encode_all = {
            let encode = encode.clone();
            move |data: &[u8], shards: &mut [Buffer]| {
                let parts: Vec<_> = data.chunks(len).collect();
                shards.iter_mut().zip(&parts).for_each(|(shard, part)| shard.copy_from_slice(part));
                encode(&parts, &mut slices_mut(&mut shards[k..]));
            }
        };
        let decode_all = move |last: &[Buffer], data: &mut [u8]| {
            let mut parts: Vec<_> = data.chunks_mut(len).collect();
            decode(&slices(last), &mut parts);
            parts[lost..].iter_mut().zip(last).for_each(|(part, shard)| part.copy_from_slice(shard));
        };

        let data = || setup.data(k * len);
        let mut shards = setup.blanks(n, len);
        let mut decoded = setup.buffer(&vec![0; k * len]);
        encode_all(&data(), &mut shards);
        let last = || shards[n - k..].iter().map(|shard| setup.buffer(shard)).collect::<Vec<_>>();
        let helpers = last();
        let survivors = last();
        decode_all(&survivors, &mut decoded);
        assert!(*decoded == *data(), "ISA-L reconstructed a wrong message");

        let first = data();
        let second = data();
        let mut parity = setup.blanks(n - k, len);
        let mut shard = setup.blanks(1, len);
        vec![
            Job::new("ISA-L", Operation::Parity, k * len, move || {
                encode(&first.chunks(len).collect::<Vec<_>>(), &mut slices_mut(&mut parity));
            }),
            Job::new("ISA-L", Operation::Encode, k * len, move || encode_all(&second, &mut shards)),
            Job::new("ISA-L", Operation::Regenerate, len, move || {
                regenerate(&slices(&helpers), &mut slices_mut(&mut shard));
            }),
            Job::new("ISA-L", Operation::Reconstruct, k * len, move || decode_all(&survivors, &mut decoded)),
        ]
    }
}
