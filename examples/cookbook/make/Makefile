OBJECTS = $(patsubst %.c,%.o,$(wildcard src/*.c))

greet: $(OBJECTS)
	$(CC) $(OBJECTS) -o $@

%.o: %.c word.h
	$(CC) -I. -MMD -c $< -o $@

word.h: word.txt
	sed 's/.*/#define WORD "&"/' word.txt > $@

-include $(OBJECTS:.o=.d)
