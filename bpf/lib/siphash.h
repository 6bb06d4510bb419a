/* SipHash-2-4 (Aumasson and Bernstein, 2012), over a message that is given as little-endian words. */
#pragma once

#include "lib/headers.h"

struct siphash {
	__u64 v0, v1, v2, v3;
};

INLINE __u64 rotate_left(__u64 word, const int bits)
{
	return word << bits | word >> (64 - bits);
}

INLINE void sip_round(struct siphash *s)
{
	s->v0 += s->v1;
	s->v1 = rotate_left(s->v1, 13) ^ s->v0;
	s->v0 = rotate_left(s->v0, 32);
	s->v2 += s->v3;
	s->v3 = rotate_left(s->v3, 16) ^ s->v2;
	s->v0 += s->v3;
	s->v3 = rotate_left(s->v3, 21) ^ s->v0;
	s->v2 += s->v1;
	s->v1 = rotate_left(s->v1, 17) ^ s->v2;
	s->v2 = rotate_left(s->v2, 32);
}

INLINE struct siphash sip_begin(const __u64 key[2])
{
	return (struct siphash){
		key[0] ^ 0x736f6d6570736575,
		key[1] ^ 0x646f72616e646f6d,
		key[0] ^ 0x6c7967656e657261,
		key[1] ^ 0x7465646279746573,
	};
}

INLINE void sip_absorb(struct siphash *s, __u64 word)
{
	s->v3 ^= word;
	sip_round(s);
	sip_round(s);
	s->v0 ^= word;
}

/* Both addresses of a tuple, in 4 or 16 octets each. */
INLINE void sip_absorb_addresses(struct siphash *s, const struct tuple *tuple, const bool ipv6)
{
	if (ipv6) {
		sip_absorb(s, tuple->source.word[0]);
		sip_absorb(s, tuple->source.word[1]);
		sip_absorb(s, tuple->destination.word[0]);
		sip_absorb(s, tuple->destination.word[1]);
	} else {
		sip_absorb(s, to_ipv4(&tuple->source) | (__u64)to_ipv4(&tuple->destination) << 32);
	}
}

/* `tail` holds the last `length % 8` octets of the message. */
INLINE __u64 sip_end(struct siphash *s, __u64 tail, __u64 length)
{
	sip_absorb(s, tail | length << 56);
	s->v2 ^= 0xff;
#pragma unroll
	for (int i = 0; i < 4; i++)
		sip_round(s);
	return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}
