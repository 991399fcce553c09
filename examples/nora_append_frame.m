function nora_append_frame(source, event, path)
% Append ScanImage's frames to a raw file that nora live follows. UNTRIED ON HARDWARE.
%
% In the User Functions window, add this for the events acqModeStart, frameAcquired, acqModeDone
% and acqAbort, with a new file as its argument: {'D:\data\lines.raw'}. It writes the first
% displayed channel of the first field.
%
% ScanImage skips frameAcquired when its display lags. Each frame that was skipped is written as
% zeros, which nora live flags as dark, so that the rest stay in step with the schedule.
persistent file written
switch event.EventName
    case 'acqModeStart'
        assert(~isfile(path), '%s exists; choose another name.', path);
        file = fopen(path, 'w', 'ieee-le');  % 'w' flushes every write, and 'W' would not
        written = 0;
    case 'frameAcquired'
        if isempty(file), return; end
        display = source.hSI.hDisplay;
        roi = display.stripeDataBuffer{display.stripeDataBufferPointer}.roiData{1};
        frame = roi.imageData{1}{1};  % width by lines, so each line is written in one piece
        if roi.frameNumberAcqMode <= written, return; end
        skipped = roi.frameNumberAcqMode - written - 1;
        fwrite(file, [zeros(skipped * numel(frame), 1, 'int16'); frame(:)], 'int16');
        written = roi.frameNumberAcqMode;
    otherwise
        if ~isempty(file), fclose(file); end
        file = [];
end
end
