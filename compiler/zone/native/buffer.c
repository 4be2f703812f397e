#define _GNU_SOURCE
#include "buffer.h"

#include <stdlib.h>
#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
#define MAPPED_FROM (~0ULL)
#define SPARE(size) 0 /* so that one byte too many is caught */
#else
/* Freeing a larger block would raise malloc's own threshold, and its heap would keep the next. */
#define MAPPED_FROM (64 << 10)
#define SPARE(size) ((size) / 4 + 900)
#endif
#define HUGE_PAGE (2 << 20)

static u8 *remapped(const struct hp_buffer *buffer, u64 capacity)
{
	u8 *data;

	if (buffer->capacity >= MAPPED_FROM) {
		data = mremap(buffer->data, buffer->capacity, capacity, MREMAP_MAYMOVE);
	} else {
		data = mmap(0, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
			    0);
		if (data != MAP_FAILED && buffer->data) {
			memcpy(data, buffer->data, buffer->used);
			free(buffer->data);
		}
	}
	if (data == MAP_FAILED)
		return 0;
	if (capacity >= HUGE_PAGE)
		madvise(data, capacity, MADV_HUGEPAGE);
	return data;
}

bool buffer_grow(struct hp_buffer *buffer, u64 size)
{
	u64 capacity = buffer->used + size + SPARE(buffer->used + size);

	if (capacity >= MAPPED_FROM && capacity >= HUGE_PAGE)
		capacity += -capacity % HUGE_PAGE;
	u8 *data = capacity < MAPPED_FROM ? realloc(buffer->data, capacity)
					  : remapped(buffer, capacity);

	if (data) {
		buffer->data = data;
		buffer->capacity = capacity;
	}
	return data;
}

void hp_buffer_free(struct hp_buffer *buffer)
{
	if (buffer->capacity >= MAPPED_FROM)
		munmap(buffer->data, buffer->capacity);
	else
		free(buffer->data);
	*buffer = (struct hp_buffer){ 0 };
}
