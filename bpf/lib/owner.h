/*
 * Tells whether a QUIC server owns the connection of a packet that it was offered. A server that does not is silent, or
 * sends a stateless reset, which ends in a token that depends on its key and the CID alone (RFC 9000, section 10.3).
 * So two datagrams whose last 16 octets differ come from the owner, as long as it has been offered only one CID.
 */
#pragma once

#include "lib/hash.h"

#define RESET_TOKEN_LENGTH 16

/* For the last 16 octets of a datagram. Never zero. Two that differ and share a digest only put the verdict off. */
INLINE __u16 ending_digest(__u64 first_word, __u64 second_word)
{
	return (__u16)hash_words(0, first_word, second_word, 0) ?: 1;
}

enum answer {
	ANSWER_FIRST, /* it may be a reset, so the client must not get it yet */
	ANSWER_RESET,
	ANSWER_OWNER,
};

/* `first` keeps the ending of the server's first answer, and starts as zero. */
INLINE enum answer judge_answer(__u16 *first, __u16 ending)
{
	if (*first)
		return *first == ending ? ANSWER_RESET : ANSWER_OWNER;
	*first = ending;
	return ANSWER_FIRST;
}
