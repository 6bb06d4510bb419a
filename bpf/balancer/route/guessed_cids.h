/*
 * Short headers can overtake the end of their handshake. On a socket that has talked to another server
 * they then go there, and their CID is learned for it. So such a guess leaves a second entry, under the
 * CID and the 4-tuple together, which lets a handshake of that socket alone correct it. Reads p->cid.
 */
#pragma once

#include "balancer/route/learned_cids.h"

INLINE __u64 guess_tag(const struct packet *p, __u32 length)
{
	return make_tag(mix(learned_tag(p, length) + p->flow_tag));
}

GLOBAL int note_guess(__u32 length, __u32 server_id)
{
	const struct packet *p = current_packet();

	if (!learning_service(p, length))
		return 0;

	__u64 hash = guess_tag(p, length);

	return fill_lease(lease_at(TABLE_LEARNED_CIDS, claim_lease(TABLE_LEARNED_CIDS, hash)), server_id, learned_note(hash));
}

/* For a long header of a known handshake, which has shown the CID to be this server's. */
GLOBAL int correct_guess(__u32 server_id)
{
	const struct packet *p = current_packet();

	if (!p || !learning_service(p, p->cid_length))
		return 0;

	__u64 hash = guess_tag(p, p->cid_length);
	const struct lease *guess = lease_at(TABLE_LEARNED_CIDS, find_lease(TABLE_LEARNED_CIDS, hash));

	if (!guess || note_of(guess) != learned_note(hash) || !is_live(guess, settings.tables[TABLE_HANDSHAKES].lifetime))
		return 0;

	struct lease *learned = lease_at(TABLE_LEARNED_CIDS, find_lease(TABLE_LEARNED_CIDS, learned_tag(p, p->cid_length)));

	if (learned && learned->server == guess->server)
		learned->server = server_id;
	return 0;
}
