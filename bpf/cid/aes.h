/* AES-128 (FIPS 197) by table, a column to a word. Not constant-time: see docs/security.md. */
#pragma once

#include "layout.h"

CONSTANT struct aes_tables aes_tables = {};

#define AES_ROUNDS 10

/* One column of a round, from the four columns that ShiftRows draws on. */
INLINE __u32 aes_column(const volatile __u32 table[4][256], __u64 a, __u64 b, __u64 c, __u64 d)
{
	return table[0][a & 0xff] ^ table[1][b >> 8 & 0xff] ^ table[2][c >> 16 & 0xff] ^ table[3][d >> 24 & 0xff];
}

INLINE __u32 aes_last_column(const volatile __u8 *box, __u64 a, __u64 b, __u64 c, __u64 d)
{
	return box[a & 0xff] | box[b >> 8 & 0xff] << 8 | box[c >> 16 & 0xff] << 16 | (__u32)box[d >> 24 & 0xff] << 24;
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
