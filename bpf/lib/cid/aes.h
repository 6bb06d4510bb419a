/* AES-128 (FIPS 197) by table, a column to a word. Not constant-time: see docs/reference/security.md. */
#pragma once

#include "lib/cid/layout.h"

CONSTANT struct aes_tables aes_tables = {};

#define AES_ROUNDS 10

/*
 * Returns `size` times one octet of a column. The barrier keeps the mask next to its lookup: clang would
 * work out many offsets ahead and spill them, which is slow and loses their bounds on Linux 5.7.
 */
INLINE __u64 table_offset(__u64 column, const int row, const int size)
{
	__u64 offset = row ? column >> (8 * row - __builtin_ctz(size)) : column * size;

	barrier_value(offset);
	return offset & 0xff * size;
}

INLINE __u32 mixed(const volatile __u32 table[4][256], __u64 column, const int row)
{
	return *(const volatile __u32 *)((const volatile void *)table[row] + table_offset(column, row, 4));
}

INLINE __u32 substituted(const volatile __u8 *box, __u64 column, const int row)
{
	return (__u32)box[table_offset(column, row, 1)] << 8 * row;
}

/* One column of a round, from the four columns that ShiftRows draws on. */
INLINE __u32 aes_column(const volatile __u32 table[4][256], __u64 a, __u64 b, __u64 c, __u64 d)
{
	return mixed(table, a, 0) ^ mixed(table, b, 1) ^ mixed(table, c, 2) ^ mixed(table, d, 3);
}

INLINE __u32 aes_last_column(const volatile __u8 *box, __u64 a, __u64 b, __u64 c, __u64 d)
{
	return substituted(box, a, 0) | substituted(box, b, 1) | substituted(box, c, 2) | substituted(box, d, 3);
}

/*
 * The equivalent inverse cipher has the same shape as the cipher, with other tables and round keys
 * and with its rows shifted the other way.
 */
INLINE struct block aes(const __u32 *key, struct block input, bool decrypt)
{
	const volatile __u32(*table)[256] = decrypt ? aes_tables.decrypt : aes_tables.encrypt;
	const volatile __u8 *box = decrypt ? aes_tables.inverse_sbox : aes_tables.sbox;
	const int step = decrypt ? 3 : 1;
	__u32 state[4], next[4];

#define COLUMNS(i) state[i], state[(i + step) % 4], state[(i + 2) % 4], state[(i + 3 * step) % 4]
#pragma unroll
	for (int i = 0; i < 4; i++)
		state[i] = input.word[i / 2] >> (i % 2 * 32) ^ key[i];

#pragma unroll
	for (int round = 1; round < AES_ROUNDS; round++) {
#pragma unroll
		for (int i = 0; i < 4; i++)
			next[i] = aes_column(table, COLUMNS(i)) ^ key[4 * round + i];
#pragma unroll
		for (int i = 0; i < 4; i++)
			state[i] = next[i];
	}

#pragma unroll
	for (int i = 0; i < 4; i++)
		next[i] = aes_last_column(box, COLUMNS(i)) ^ key[4 * AES_ROUNDS + i];
#undef COLUMNS

	return (struct block){ { next[0] | (__u64)next[1] << 32, next[2] | (__u64)next[3] << 32 } };
}
