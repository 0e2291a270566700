use arrow_array::{Array, BinaryViewArray, Float64Array, Int64Array, StringViewArray};
use arrow_schema::DataType;
use arrow_select::concat::concat;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::testing::{ID, TestFile};
use super::*;
use crate::column::VECTOR_BYTES;
use crate::column::testing::*;
use crate::disk::{Disk, FaultyDisk};
use crate::header::checksum;
use crate::{ColumnId, ColumnSpec, FileHeader, Predicate, Scalar, VECTOR_ROWS};

impl Segment {
    /// Some columns of the row at `position`, as arrays of one value. No other row is decoded.
    fn row(&self, position: u32, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let index = self
            .vectors
            .partition_point(|vector| vector.first_position <= position)
            - 1;
        let row = [(position - self.vectors[index].first_position) as u16];
        let decode = |&column: &usize| self.decode(index, column, Rows::Only(&row));
        columns.iter().map(decode).collect()
    }
}

fn ints(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// The ids and columns of the rows that are not deleted.
fn scan(
    segment: &Arc<Segment>,
    deleted: Option<&BooleanBuffer>,
) -> Result<(Vec<u64>, Vec<ArrayRef>)> {
    let mut ids = Vec::new();
    let mut parts = vec![Vec::new(); segment.columns.len()];
    for index in 0..segment.vector_count() {
        let mut vector = segment.vector(index, RowId(1000), deleted)?;
        ids.extend(vector.row_ids().values());
        for (column, parts) in parts.iter_mut().enumerate() {
            parts.push(vector.column(column)?);
        }
    }
    let join =
        |parts: &Vec<ArrayRef>| concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>()).ok();
    Ok((ids, parts.iter().filter_map(join).collect()))
}

fn random_offsets(rng: &mut StdRng, rows: usize) -> Vec<u32> {
    let (gap_share, widest) = *[(0.0, 1), (0.0002, 9), (0.05, 3), (1.0, 100_000)]
        .choose(rng)
        .unwrap();
    let mut next = rng.random_range(0..3);
    let offset = |_| {
        next += 1 + if rng.random_bool(gap_share) {
            rng.random_range(0..=widest)
        } else {
            0
        };
        next - 1
    };
    (0..rows).map(offset).collect()
}

#[test]
fn rows_come_back_however_they_were_appended() {
    for (seed, types) in stored_types().chunks(3).cycle().take(20).enumerate() {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let context = &format!("seed {seed}");
        let rows = *[1, 900, VECTOR_ROWS, VECTOR_ROWS + 1, 17_000]
            .choose(rng)
            .unwrap();
        let columns: Vec<_> = types
            .iter()
            .map(|data_type| random_array(rng, data_type, rows))
            .collect();
        let offsets = random_offsets(rng, rows);

        let file = TestFile::empty(schema_of(types));
        let (mut writer, mut start) = (file.writer(), 0);
        while start < rows {
            let len = (rows - start).min(*[0, 1, 77, 3000, 10_000].choose(rng).unwrap());
            let batch: Vec<_> = columns
                .iter()
                .map(|column| column.slice(start, len))
                .collect();
            writer
                .append(&batch, Some(&offsets[start..start + len]))
                .unwrap();
            start += len;
        }
        let summary = writer.finish().unwrap();
        assert_eq!(
            (summary.rows, summary.span),
            (rows as u32, offsets[rows - 1] + 1)
        );
        assert_eq!(summary.bytes, file.file.size().unwrap());
        assert_eq!(summary.bytes, file.counters.segment_bytes_written.get());

        let segment = file.open().unwrap();
        segment.verify().unwrap();
        assert_eq!(
            (segment.rows(), segment.vector_count()),
            (rows as u32, rows.div_ceil(VECTOR_ROWS))
        );
        let density = *DENSITIES.choose(rng).unwrap();
        let live = random_bits(rng, rows, density);
        let (ids, found) = scan(&segment, Some(&!&live)).unwrap();
        let expected_ids = live.set_indices().map(|row| 1000 + u64::from(offsets[row]));
        assert!(ids.into_iter().eq(expected_ids), "{context}");
        for (column, array) in columns.iter().enumerate() {
            assert_same(&found[column], &filtered(array, &live), context);
            assert_describes(segment.stats(column), array, context);
        }

        for _ in 0..50 {
            let (row, column) = (rng.random_range(0..rows), rng.random_range(0..types.len()));
            let found = segment.row(row as u32, &[column]).unwrap();
            assert_same(&found[0], &columns[column].slice(row, 1), context);
            for offset in [0, offsets[row], offsets[row] + 1, summary.span, u32::MAX] {
                let expected = offsets.binary_search(&offset).ok().map(|row| row as u32);
                assert_eq!(segment.position_of(offset).unwrap(), expected, "{context}");
            }
        }
    }
}

#[test]
fn ids_follow_on_unless_given_and_must_ascend() {
    let file = TestFile::empty(schema_of(&[DataType::Int64]));
    let mut writer = file.writer();
    writer.append(&[ints([1, 2])], None).unwrap();
    writer.append(&[ints([3])], Some(&[9])).unwrap();
    for offsets in [&[9, 10][..], &[11, 11], &[12, 11], &[11], &[11, u32::MAX]] {
        let result = writer.append(&[ints([0, 0])], Some(offsets));
        assert!(matches!(result, Err(Error::InvalidInput(_))), "{offsets:?}");
    }
    writer.append(&[ints([4])], None).unwrap();
    writer.finish().unwrap();
    let expected = (vec![1000, 1001, 1009, 1010], vec![ints(1..=4)]);
    assert_eq!(scan(&file.open().unwrap(), None).unwrap(), expected);
}

#[test]
fn a_segment_may_have_no_rows_or_no_columns() {
    let segment = TestFile::holding(&[ints([])], None).open().unwrap();
    segment.verify().unwrap();
    assert_eq!((segment.rows(), segment.position_of(0).unwrap()), (0, None));
    assert!(matches!(
        segment.vector(0, RowId(0), None),
        Err(Error::InvalidInput(_))
    ));

    let segment = TestFile::holding(&[], Some(&[0, 5])).open().unwrap();
    assert_eq!(scan(&segment, None).unwrap().0, [1000, 1005]);
}

#[test]
fn huge_values_get_short_vectors() {
    let rng = &mut StdRng::seed_from_u64(0);
    let mut noise = vec![0; VECTOR_BYTES + 9];
    rng.fill(&mut noise[..]);
    let words = b"some words ".repeat(VECTOR_BYTES / 25);
    let values: [&[u8]; 6] = [b"a", &noise, b"b", &words, &words[1..], &words[2..]];
    let array: ArrayRef = Arc::new(BinaryViewArray::from_iter_values(values));
    let segment = TestFile::holding(&[ints(0..6), array.clone()], None)
        .open()
        .unwrap();
    let rows: Vec<u32> = segment.vectors.iter().map(|vector| vector.rows).collect();
    assert_eq!(rows, [1, 1, 3, 1]);
    assert!(scan(&segment, None).unwrap().1 == [ints(0..6), array.clone()]);
    assert!(segment.row(4, &[1]).unwrap() == [array.slice(4, 1)]);
}

#[test]
fn columns_are_matched_by_id() {
    let file = TestFile::holding(&[ints([1, 2]), ints([3, 4])], None);
    let open = |columns: &[(u32, DataType)]| {
        let spec = |(id, data_type): &(u32, DataType)| ColumnSpec {
            id: ColumnId(*id),
            data_type: data_type.clone(),
        };
        file.open_as(
            ID,
            Arc::new(TableSchema::new(columns.iter().map(spec).collect())?),
        )
    };
    let segment = open(&[(9, DataType::Utf8View), (1, DataType::Int64)]).unwrap();
    let added: ArrayRef = Arc::new(StringViewArray::new_null(2));
    assert_eq!(
        scan(&segment, None).unwrap().1,
        [added.clone(), ints([3, 4])]
    );
    assert_eq!(
        segment.row(1, &[1, 0]).unwrap(),
        [ints([4]), added.slice(0, 1)]
    );
    let stats = merge_stats(std::slice::from_ref(&segment), 0).unwrap();
    assert_eq!(
        (stats.null_count, stats.distinct, stats.bounds),
        (2, Some(0), None)
    );
    let mut vector = segment.vector(0, RowId(0), None).unwrap();
    vector.filter(0, &Predicate::IsNotNull).unwrap();
    assert_eq!(vector.selected(), 0);
    assert!(matches!(
        open(&[(1, DataType::Int32)]),
        Err(Error::Corrupt { .. })
    ));
}

#[test]
fn statistics_merge_across_segments() {
    let open = |array: ArrayRef| TestFile::holding(&[array], None).open().unwrap();
    let nulls = open(Arc::new(Int64Array::new_null(5)));
    let stats = merge_stats(
        &[open(ints(0..20_000)), nulls, open(ints(-10_000..10_000))],
        0,
    )
    .unwrap();
    assert_eq!(
        stats.bounds,
        Some((Scalar::Int(-10_000), Scalar::Int(19_999)))
    );
    assert_eq!((stats.null_count, stats.plain_bytes), (5, 40_005 * 8));
    assert!(stats.distinct.unwrap().abs_diff(30_000) < 2000, "{stats:?}");

    let floats = [1.0, f64::NAN].map(|value| open(Arc::new(Float64Array::from(vec![value]))));
    assert_eq!(merge_stats(&floats, 0).unwrap().bounds, None);
    assert_eq!(merge_stats(&[], 0).unwrap().distinct, Some(0));
}

#[test]
fn only_the_chunks_that_are_needed_are_read_and_only_once() {
    let file = TestFile::holding(&[ints(0..16_384), ints((0..16_384).rev())], None);
    let segment = file.open().unwrap();
    let after_opening = file.bytes_read();
    assert!(after_opening < 200);

    let mut vector = segment.vector(1, RowId(0), None).unwrap();
    vector.filter(1, &Predicate::Between(0, 8191)).unwrap();
    vector.filter(1, &Predicate::IsNotNull).unwrap();
    assert_eq!(vector.selected(), 8192);
    vector.filter(0, &Predicate::Between(0, 8191)).unwrap();
    assert!(vector.column(0).unwrap().is_empty());
    assert_eq!(file.bytes_read(), after_opening);

    segment.row(1, &[0]).unwrap();
    segment.row(2, &[0]).unwrap();
    let after_rows = file.bytes_read();
    assert_eq!(
        after_rows - after_opening,
        u64::from(segment.columns[0].chunks[0].piece.len)
    );
    segment.verify().unwrap();
    assert_eq!(file.bytes_read() - after_rows, file.file.size().unwrap());
}

fn small_file() -> TestFile {
    let text = StringViewArray::from_iter(
        (0..40).map(|row| (row % 7 > 0).then(|| format!("value number {}", row % 3))),
    );
    let offsets: Vec<u32> = (0..40).map(|row| row + row / 9).collect();
    TestFile::holding(
        &[ints((0..40).map(|row| row * row)), Arc::new(text)],
        Some(&offsets),
    )
}

#[test]
fn every_flipped_bit_is_found_and_located() {
    let file = small_file();
    let (original, expected) = (file.contents(), scan(&file.open().unwrap(), None).unwrap());
    let opened_before = file.open().unwrap();
    scan(&opened_before, None).unwrap();
    for bit in 0..original.len() * 8 {
        let at = bit as u64 / 8;
        file.file
            .write_at(at, &[original[bit / 8] ^ 1 << (bit % 8)])
            .unwrap();
        match opened_before.verify() {
            Err(Error::Corrupt { path, offset, .. }) => {
                assert_eq!(path, file.file.path());
                assert!(
                    (offset..offset + 400).contains(&at),
                    "bit {bit} blamed on {offset}"
                );
            }
            other => panic!("bit {bit}: {other:?}"),
        }
        match file.open().and_then(|segment| scan(&segment, None)) {
            Ok(found) => assert_eq!(found, expected),
            Err(error) => assert!(matches!(error, Error::Corrupt { .. }), "{error}"),
        }
        file.file.write_at(at, &original[bit / 8..][..1]).unwrap();
    }
}

#[test]
fn a_file_that_is_cut_extended_or_swapped_is_refused() {
    let file = small_file();
    let original = file.contents();
    assert!(matches!(
        file.open_as(FileId(8), file.schema.clone()),
        Err(Error::Corrupt { .. })
    ));
    let cut = (0..original.len()).map(|len| original[..len].to_vec());
    for bytes in cut.chain([original.repeat(2), [&original[..], &[0; 12]].concat()]) {
        file.replace_contents(&bytes);
        assert!(
            matches!(file.open(), Err(Error::Corrupt { .. })),
            "{} bytes",
            bytes.len()
        );
    }
}

#[test]
fn a_chunk_in_the_wrong_place_is_refused() {
    let file = TestFile::holding(&[ints(0..50), ints((0..50).rev())], None);
    let segment = file.open().unwrap();
    let [first, second] = [0, 1].map(|column| segment.columns[column].chunks[0].piece);
    assert_eq!(first.len, second.len);
    file.file
        .write_at(second.offset, &segment.load(first).unwrap())
        .unwrap();
    let error = segment.row(0, &[1]).unwrap_err();
    assert!(matches!(error, Error::Corrupt { offset, .. } if offset == second.offset));
}

#[test]
fn a_malformed_footer_with_a_good_checksum_gives_errors() {
    let file = small_file();
    let original = file.contents();
    let (rest, trailer) = original.split_at(original.len() - 12);
    let footer_len = u32::from_le_bytes(*trailer.first_chunk().unwrap()) as usize;
    let (pieces, footer) = rest.split_at(rest.len() - footer_len);
    let mut opened = 0;
    for seed in 0..5000 {
        let mut footer = footer.to_vec();
        damage(&mut StdRng::seed_from_u64(seed), &mut footer);
        let piece = Piece {
            offset: pieces.len() as u64,
            len: footer.len() as u32,
            checksum: checksum(&footer),
        };
        file.replace_contents(&[pieces, &footer, &footer::trailer(ID, piece)].concat());
        let results = file.open().map_or_else(
            |error| vec![Err(error)],
            |segment| {
                opened += 1;
                vec![
                    scan(&segment, None).map(drop),
                    segment.position_of(20).map(drop),
                    segment.verify(),
                    merge_stats(&[segment], 1).map(drop),
                ]
            },
        );
        for result in results {
            assert!(
                matches!(result, Ok(()) | Err(Error::Corrupt { .. })),
                "seed {seed}: {result:?}"
            );
        }
    }
    assert!(opened > 100);
}

#[test]
fn a_full_disk_fails_the_writer() {
    let disk = FaultyDisk::new(0);
    let file = TestFile {
        file: disk.create("segment").unwrap(),
        ..TestFile::empty(schema_of(&[DataType::Int64]))
    };
    disk.set_capacity(Some(5000));
    let mut writer = file.writer();
    writer.append(&[ints(0..50_000)], None).unwrap();
    assert!(writer.finish().unwrap_err().is_disk_full());
}

/// Segments outlive releases. If this fails, the stored form, a sketch's hash or the packing
/// layout has changed, and files that were written before would be misread.
#[test]
fn the_stored_form_is_stable() {
    let text = |value: fn(usize) -> String| {
        Arc::new(StringViewArray::from_iter_values((0..1100).map(value)))
    };
    let columns: [ArrayRef; 7] = [
        ints((0..1100).map(|row| row % 50)),
        ints((0..1100).map(|row| row / 9 * 1000)),
        ints((0..1100).map(|row| row * row)),
        ints((0..1100).map(|row| row * row * row * row)),
        Arc::new(Float64Array::from_iter(
            (0..1100).map(|row| (row % 3 > 0).then_some(f64::from(row) / -7.0)),
        )),
        text(|row| format!("one of a few values: {}", row % 5)),
        text(|row| row.to_string()),
    ];
    let bytes = TestFile::holding(&columns, None).contents();
    assert_eq!(
        (bytes.len(), checksum(&bytes[FileHeader::BYTES..])),
        (27_914, 652_000_574)
    );
}

#[test]
fn a_writer_does_not_keep_large_buffers_for_the_sake_of_a_few_strings() {
    let file = TestFile::empty(schema_of(&[DataType::Utf8View, DataType::BinaryView]));
    let mut writer = file.writer();
    let (kept, deleted) = ("a string too long for a view", "x".repeat(1 << 20));
    let mut buffers = Vec::new();
    for _ in 0..100 {
        let text = StringViewArray::from_iter_values([format!("{kept}{deleted}")]);
        let buffer = text.data_buffers()[0].clone();
        let view = arrow_array::builder::make_view(kept.as_bytes(), 0, 0);
        let text = StringViewArray::new(vec![view].into(), vec![buffer.clone()], None);
        let columns: [ArrayRef; 2] = [Arc::new(text.clone()), Arc::new(text.to_binary_view())];
        writer.append(&columns, None).unwrap();
        buffers.push(buffer);
    }
    let borrowed = buffers.iter().filter(|buffer| buffer.strong_count() > 1);
    assert!(borrowed.map(Buffer::len).sum::<usize>() <= 2 * VECTOR_BYTES);
    writer.finish().unwrap();
    let (_, columns) = scan(&file.open().unwrap(), None).unwrap();
    let text = StringViewArray::from_iter_values([kept; 100]);
    assert_eq!(columns[0].to_data(), text.to_data());
    assert_eq!(columns[1].to_data(), text.to_binary_view().to_data());
}
