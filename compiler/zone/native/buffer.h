/* Growing an hp_buffer. */
#pragma once
#include <string.h>

#include "spool_api.h"

bool buffer_grow(struct hp_buffer *buffer, u64 size);

/* Where `size` more bytes may be written, or null when out of memory. `data` may move. */
INLINE void *buffer_room(struct hp_buffer *buffer, u64 size)
{
	if (unlikely(buffer->capacity - buffer->used < size) && !buffer_grow(buffer, size))
		return 0;
	return buffer->data + buffer->used;
}

INLINE bool buffer_add(struct hp_buffer *buffer, const void *bytes, u64 size)
{
	void *room = buffer_room(buffer, size);

	if (room) {
		memcpy(room, bytes, size);
		buffer->used += size;
	}
	return room;
}
