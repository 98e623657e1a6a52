//! How the symbols of each field fill bytes.
//!
//! Symbols of GF(2), GF(4), GF(16) and GF(256) tile a byte. For any other field a message packet
//! is cut into groups of 14 bytes. A group is a little-endian integer whose base-q digits are the
//! symbols, and a stored group is the integer with the coded digits, in as few bytes as hold it.

const GROUP_BYTES: usize = 14;

pub(crate) fn tiles_a_byte(q: usize) -> bool {
    matches!(q, 2 | 4 | 16 | 256)
}

/// Whether a stored packet can be a message packet byte for byte.
pub(crate) fn is_verbatim(q: usize) -> bool {
    tiles_a_byte(q) || q == 1 << 16
}

/// The sizes of one group.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub message_bytes: usize,
    pub stored_bytes: usize,
    pub symbols: usize,
    q: u64,
    /// The most digits that fit 32 bits.
    limb_digits: usize,
    /// q to that power.
    limb_base: u64,
}

impl Group {
    fn new(q: usize, message_bytes: usize) -> Self {
        let mut symbols = 0;
        let mut range = 1_u128;
        while range < 1 << (8 * message_bytes) {
            range *= q as u128;
            symbols += 1;
        }
        let stored_bytes = (u128::BITS - (range - 1).leading_zeros()).div_ceil(8) as usize;
        let q = q as u64;
        let digits = (1_u64 << 32).ilog(q);
        Self { message_bytes, stored_bytes, symbols, q, limb_digits: digits as usize, limb_base: q.pow(digits) }
    }

    /// The groups of a message packet: how many full ones, and then one short one or none.
    pub fn split(q: usize, message_packet_len: usize) -> [(Self, usize); 2] {
        let rest = message_packet_len % GROUP_BYTES;
        [(Self::new(q, GROUP_BYTES), message_packet_len / GROUP_BYTES), (Self::new(q, rest), rest.min(1))]
    }

    /// Writes each digit as two little-endian bytes. Damaged input gives wrong digits below q.
    pub fn unpack(&self, bytes: &[u8], words: &mut [u8]) {
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        let mut number = u128::from_le_bytes(padded);
        for words in words.chunks_mut(2 * self.limb_digits) {
            let mut limb = (number % u128::from(self.limb_base)) as u32;
            number /= u128::from(self.limb_base);
            for word in words.as_chunks_mut().0 {
                *word = ((limb % self.q as u32) as u16).to_le_bytes();
                limb /= self.q as u32;
            }
        }
    }

    pub fn pack(&self, words: &[u8], bytes: &mut [u8]) {
        let digits = words.as_chunks().0.iter().rev().map(|&word| u128::from(u16::from_le_bytes(word)));
        let number = digits.fold(0, |number, digit| number * u128::from(self.q) + digit);
        bytes.copy_from_slice(&number.to_le_bytes()[..bytes.len()]);
    }
}

/// The length of a stored packet.
pub(crate) fn stored_len(q: usize, message_packet_len: usize) -> usize {
    if tiles_a_byte(q) {
        return message_packet_len;
    }
    let lengths = Group::split(q, message_packet_len).map(|(group, count)| group.stored_bytes.saturating_mul(count));
    lengths[0].saturating_add(lengths[1])
}
