//! `hashtext`, with PostgreSQL's values on a little-endian machine, since programs make keys of advisory locks with it.
//! It is Bob Jenkins's lookup3, with another seed and another place for the last bytes.

use super::overload::Kind::{Int, Text};
use super::overload::{Overload, define};
use super::value::give;

const MIXING_TURNS: [u32; 6] = [4, 6, 8, 16, 19, 4];
const FINAL_TURNS: [u32; 7] = [14, 11, 25, 16, 4, 14, 24];

fn add(state: &mut [u32; 3], block: &[u8; 12]) {
    for (word, bytes) in state.iter_mut().zip(block.as_chunks::<4>().0) {
        *word = word.wrapping_add(u32::from_le_bytes(*bytes));
    }
}

fn hash(bytes: &[u8]) -> i32 {
    let mut state = [(0x9e37_79b9_u32 + 3_923_095).wrapping_add(bytes.len() as u32); 3];
    let (blocks, rest) = bytes.as_chunks::<12>();
    for block in blocks {
        add(&mut state, block);
        for (step, turn) in MIXING_TURNS.into_iter().enumerate() {
            let [own, next, last] = [0, 1, 2].map(|offset| (step + offset) % 3);
            state[own] = state[own].wrapping_sub(state[last]) ^ state[last].rotate_left(turn);
            state[last] = state[last].wrapping_add(state[next]);
        }
    }
    let mut block = [0; 12];
    for (position, byte) in rest.iter().enumerate() {
        block[position + usize::from(position >= 8)] = *byte;
    }
    add(&mut state, &block);
    for (step, turn) in FINAL_TURNS.into_iter().enumerate() {
        let (own, other) = ((step + 2) % 3, state[(step + 1) % 3]);
        state[own] = (state[own] ^ other).wrapping_sub(other.rotate_left(turn));
    }
    state[2] as i32
}

pub(super) fn all() -> Vec<Overload> {
    vec![define("hashtext", &[Text], Int, |row| {
        give(hash(row.text(0).as_bytes()))
    })]
}
